"""What knows no physics: arithmetic, polynomials, argument checks, labelled axes and statuses."""
