"""Recording a kernel's arithmetic and derivatives as a program. Start at `program.py`."""
