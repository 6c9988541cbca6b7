"""The moment equations of a general anisotropic gas, from which all tables are derived.

Moments are named as in `Moments`: `vv` is ⟨V_i V_j⟩, `vw` is ⟨V_i ω_j⟩, `vw_v` is ⟨(V·ω)V⟩ and
so on, and `w` is the mean spin. The functions take tensors of polynomials; see `hierarchy`.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from ...core.polynomial import Polynomial, symbol

Tensors = dict[str, Any]  # arrays or polynomials, by the name of the moment


class SymbolicCoefficients:
    """The table of coefficients as symbols: each attribute is the symbol of that name."""

    def __getattr__(self, name: str) -> Polynomial:
        return symbol(name)


_DELTA = np.eye(3, dtype=int).astype(object)


def collisional_loss(c: SymbolicCoefficients, m: SimpleNamespace) -> Tensors:
    """Return -J[Ψ]/ν_M for each moment Ψ, given the coefficients c and the moments m.

    These are the entries of the paper's table, and the three vectors that close it.
    """
    return _up_to_second(c, m) | _third(c, m) | _fourth(c, m)


def noise_gain(trans: Polynomial, rot: Polynomial, m: SimpleNamespace) -> Tensors:
    """Return the rates that white noise, ½ trans ∇²_V + ½ rot ∇²_ω, adds to the moments."""
    v2, w2 = m.vv.trace(), m.ww.trace()
    return {
        "vv": trans * _DELTA,
        "ww": rot * _DELTA,
        "v2w": 3 * trans * m.w,
        "vw_v": trans * m.w,
        "w2w": 5 * rot * m.w,
        "v4": 10 * trans * v2,
        "w4": 10 * rot * w2,
        "v2w2": 3 * (trans * w2 + rot * v2),
        "vw2": trans * w2 + rot * v2,
    }


def _up_to_second(c: SymbolicCoefficients, m: SimpleNamespace) -> Tensors:
    pair = m.ww + np.outer(m.w, m.w)  # half the second moment of ω₁ + ω₂
    v2 = c.chi_20_20 * m.vv.trace() + c.chi_20_02 * pair.trace()
    w2 = c.chi_02_02 * pair.trace() + c.chi_02_20 * m.vv.trace()
    stress = c.psi_20_20 * _traceless(m.vv) + c.psi_20_02 * _traceless(pair)
    spin_stress = c.psi_02_02 * _traceless(pair) + c.psi_02_20 * _traceless(m.vv)
    return {
        "w": c.phi_01_01 * m.w,
        "vv": stress + v2 / 3 * _DELTA,
        "ww": spin_stress + w2 / 3 * _DELTA,
        "vw": c.psi_11_11 * m.vw,
    }


def _third(c: SymbolicCoefficients, m: SimpleNamespace) -> Tensors:
    along_w = m.vw @ m.w  # ⟨ω⟩·⟨ω V_i⟩
    along_v = m.w @ m.vw  # ⟨ω⟩·⟨V ω_i⟩
    helical = m.vw.trace() * m.w  # ⟨V·ω⟩⟨ω_i⟩
    v2_w, vv_w = m.vv.trace() * m.w, m.vv @ m.w
    spins = m.ww.trace() * m.w + 2 * m.ww @ m.w
    return {
        # The heat fluxes.
        "v2v": c.phi_30_30 * m.v2v
        + c.phi_30_12 * (2 * m.w2v - m.vw_w + 4 * along_w - along_v - helical),
        "w2v": c.phi_12_30 * m.v2v
        + c.phi_12_12_1 * m.w2v
        + c.phi_12_12_2 * m.vw_w
        + c.phi_12_12_3 * along_w
        + c.phi_12_12_4 * (along_v - helical),
        "vw_w": c.phibar_12_12_1 * m.vw_w
        + c.phibar_12_12_2 * m.w2v
        + c.phibar_12_12_3 * along_v
        + c.phibar_12_12_4 * along_w
        + c.phibar_12_12_5 * helical,
        # The three vectors that a mean spin feeds.
        "v2w": c.phi_21_21_1 * m.v2w
        + c.phi_21_21_2 * v2_w
        + c.phi_21_21_3 * (m.vw_v + vv_w)
        + c.phi_21_03 * (m.w2w + spins),
        "vw_v": c.phibar_21_21_1 * m.vw_v
        + c.phibar_21_21_2 * (m.v2w + v2_w)
        + c.phibar_21_21_3 * vv_w,
        "w2w": c.phi_03_21 * (2 * m.v2w + 2 * v2_w - m.vw_v - vv_w)
        + c.phi_03_03_1 * m.w2w
        + c.phi_03_03_2 * spins,
    }


def _fourth(c: SymbolicCoefficients, m: SimpleNamespace) -> Tensors:
    v2, w2, helicity = m.vv.trace(), m.ww.trace(), m.vw.trace()
    vv_vv, vv_ww, ww_ww = _colon(m.vv, m.vv), _colon(m.vv, m.ww), _colon(m.ww, m.ww)
    vw_vw, vw_wv = _colon(m.vw, m.vw), _colon(m.vw, m.vw.T)
    v2w_w, vwv_w, w2w_w = m.v2w @ m.w, m.vw_v @ m.w, m.w2w @ m.w
    crossed = 2 * m.v2w2 + 2 * v2 * w2 - m.vw2 - vv_ww
    spinning = 4 * v2w_w - 2 * vwv_w
    correlated = helicity * helicity + vw_vw - 4 * vw_wv
    return {
        "v4": c.chi_40_40_1 * m.v4
        + c.chi_40_40_2 * v2 * v2
        + c.chi_40_40_3 * vv_vv
        + c.chi_40_04 * (m.w4 + w2 * w2 + 2 * ww_ww + 4 * w2w_w)
        + c.chi_40_22_1 * (crossed + spinning)
        + c.chi_40_22_2 * correlated,
        "w4": c.chi_04_40 * (m.v4 + v2 * v2 + 2 * vv_vv)
        + c.chi_04_22_1 * crossed
        - c.chi_04_22_2 * (spinning + correlated)
        + c.chi_04_04_1 * m.w4
        + c.chi_04_04_2 * w2 * w2
        + c.chi_04_04_3 * ww_ww
        + c.chi_04_04_4 * w2w_w,
        "v2w2": c.chi_22_40_1 * (m.v4 + v2 * v2)
        + c.chi_22_40_2 * vv_vv
        + c.chi_22_22_1 * m.v2w2
        + c.chi_22_22_2 * v2 * w2
        + c.chi_22_22_3 * m.vw2
        + c.chi_22_22_4 * vv_ww
        + c.chi_22_22_5 * vwv_w
        + c.chi_22_22_6 * v2w_w
        + c.chi_22_22_7 * helicity * helicity
        + c.chi_22_22_8 * vw_vw
        + c.chi_22_22_9 * vw_wv
        + c.chi_22_04_1 * (m.w4 + w2 * w2)
        + c.chi_22_04_2 * ww_ww
        + c.chi_22_04_3 * w2w_w,
        "vw2": c.chibar_22_40 * (v2 * v2 - vv_vv)
        + c.chibar_22_22_1 * m.vw2
        + c.chibar_22_22_2 * m.v2w2
        + c.chibar_22_22_3 * v2 * w2
        + c.chibar_22_22_4 * vv_ww
        + c.chibar_22_22_5 * vwv_w
        + c.chibar_22_22_6 * v2w_w
        + c.chibar_22_22_7 * helicity * helicity
        + c.chibar_22_22_8 * vw_vw
        + c.chibar_22_22_9 * vw_wv
        + c.chibar_22_04 * (w2 * w2 - ww_ww),
    }


def _traceless(tensor: np.ndarray) -> np.ndarray:
    return tensor - tensor.trace() / 3 * _DELTA


def _colon(left: np.ndarray, right: np.ndarray) -> Polynomial:
    """Return the double contraction A:B = A_ij B_ji."""
    return (left * right.T).sum()
