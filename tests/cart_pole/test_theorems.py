"""Every symbolic check holds, and fails once a sign or a factor is changed."""

from dataclasses import replace
from functools import partial

import pytest

from swingup.laws import formulas
from swingup.laws.formulas import AUGMENTED, FREE, PLAIN, TRACK
from swingup.plant.equations import DYNAMICS, ENERGY_ERROR, F, c, g, l, m, omega, s, v, x
from swingup.proof import theorems
from swingup.proof.algebra import hurwitz_determinant, vanishes, vanishes_wherever

LAWS = (PLAIN, AUGMENTED, TRACK, FREE)
FACTORS = pytest.mark.parametrize("factor", [-1, 2], ids=["sign", "factor"])


def in_law(law, part, symbol=None):
    """Multiplies one part of the law, or one symbol within that part, by a factor."""

    def change(factor):
        old = getattr(law, part)
        new = factor * old if symbol is None else old.xreplace({symbol: factor * symbol})
        return replace(law, **{part: new})

    return change


def in_dynamics(row, symbol):
    def change(factor):
        changed = DYNAMICS[row].xreplace({symbol: factor * symbol})
        return [*DYNAMICS[:row], changed, *DYNAMICS[row + 1 :]]

    return change


CHANGES = [
    (theorems.follows_from_lagrangian, in_dynamics(1, omega**2)),
    (theorems.follows_from_lagrangian, in_dynamics(3, g)),
    (theorems.linearises_as_stated, in_dynamics(1, g)),
    (theorems.linearises_as_stated, in_dynamics(3, F)),
    (theorems.can_be_recentred, in_dynamics(0, v)),
    (theorems.swings_reach_the_top, lambda factor: ENERGY_ERROR.xreplace({g: factor * g})),
    *(
        (check, in_law(law, part))
        for check in (theorems.decreases, theorems.survives_clipping)
        for law in LAWS
        for part in ("neutral", "shaping", "lyapunov", "rate")
        if getattr(law, part) != 0
    ),
    (theorems.decreases, in_law(AUGMENTED, "shaping", formulas.mu)),
    (theorems.decreases, in_law(TRACK, "neutral", formulas.k_b)),
    (theorems.keeps_energy_sign, in_law(PLAIN, "neutral")),
    (theorems.keeps_energy_sign, in_law(PLAIN, "shaping")),
    (theorems.reduces_to_plain, in_law(AUGMENTED, "shaping")),
    (theorems.coasts_where_sigma_vanishes, in_law(AUGMENTED, "neutral")),
    (theorems.coasts_where_sigma_vanishes, in_law(AUGMENTED, "shaping", formulas.mu)),
    (theorems.settles_on_orbit_or_hanging, in_law(AUGMENTED, "neutral")),
    (theorems.settles_on_orbit_or_hanging, in_law(AUGMENTED, "shaping", formulas.mu)),
    (theorems.hanging_polynomial_is_as_stated, in_law(AUGMENTED, "shaping")),
    (theorems.hanging_polynomial_is_as_stated, in_law(AUGMENTED, "neutral")),
    (theorems.settles_on_free_orbit, in_law(FREE, "shaping", formulas.mu)),
    (theorems.settles_at_track_centre, in_law(TRACK, "neutral", formulas.k_b)),
    (theorems.track_law_is_regular, in_law(TRACK, "shaping", formulas.k_E)),
    (theorems.track_law_is_regular, in_law(TRACK, "lyapunov", formulas.k_b)),
    (theorems.generalises_lozano, in_law(TRACK, "shaping")),
]


@pytest.mark.parametrize("claim", theorems.CLAIMS)
def test_the_claim_holds(claim):
    assert theorems.CLAIMS[claim]() is True


@FACTORS
@pytest.mark.parametrize(("check", "change"), CHANGES, ids=[c.__name__ for c, _ in CHANGES])
def test_a_change_is_caught(check, change, factor):
    assert check(change(factor)) is False


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.name)
@pytest.mark.parametrize("factor", [-1, 0])
def test_hanging_is_not_unstable_if_the_energy_term_damps_or_is_missing(law, factor):
    # A positive factor keeps the claim true, so it is no test of the check.
    energy = {
        "plain": {formulas.k: factor * formulas.k},
        "augmented": {ENERGY_ERROR: factor * ENERGY_ERROR},
        "free": {formulas.FREE_ENERGY_ERROR: factor * formulas.FREE_ENERGY_ERROR},
        "track": {formulas.k_E: factor * formulas.k_E},
    }[law.name]
    changed = replace(
        law, neutral=law.neutral.xreplace(energy), shaping=law.shaping.xreplace(energy)
    )
    assert theorems.hanging_is_unstable(changed) is False


def test_no_check_escapes_these_tests():
    claimed = {c.func if isinstance(c, partial) else c for c in theorems.CLAIMS.values()}
    assert claimed == {check for check, _ in CHANGES} | {theorems.hanging_is_unstable}


def test_a_true_identity_with_a_rising_V_is_no_decrease():
    rising = replace(PLAIN, shaping=-PLAIN.shaping, rate=-PLAIN.rate)
    assert not theorems.decreases(rising)


def test_sigma_without_the_factor_m_l_is_the_printed_law_with_other_gains():
    reported = -2 * (v - omega * c * ENERGY_ERROR)
    assert vanishes(
        AUGMENTED.shaping.subs({formulas.k: 2 / (m * l), formulas.mu: m * l}) - reported
    )


def test_the_algebra():
    assert vanishes((s**2 + c**2 - 1) / x) and not vanishes(0, s**2 - c**2)
    assert vanishes_wherever(s, [c - 1]) and not vanishes_wherever(c - 1, [s])
    assert hurwitz_determinant([1, 2, 3, 4]) == 2 * 3 - 4
