import pint
import pytest

from ocp import InputError, units


@pytest.mark.parametrize(
    ("text", "dimension", "expected"),
    [
        ("2.77pN/um", units.STIFFNESS, 2.77e-6),
        (" 2.77 pN/µm ", units.STIFFNESS, 2.77e-6),
        ("2.77 pN μm⁻¹", units.STIFFNESS, 2.77e-6),
        ("0.1pN*nm^-1", units.STIFFNESS, 1e-4),
        ("347us", units.TIME, 347e-6),
        ("24degC", units.TEMPERATURE, 297.15),
        ("24 °C", units.TEMPERATURE, 297.15),
        ("−0.5kT", units.ENERGY, -2e-21),
        ("2kBT", units.ENERGY, 8e-21),
        ("4pN*nm", units.ENERGY, 4e-21),
        ("120us/kT", units.TIME_PER_ENERGY, 3e16),
        ("8.4e-9 N s/m", units.FRICTION, 8.4e-9),
        ("1cP", units.VISCOSITY, 1e-3),
    ],
)
def test_text_is_read(text, dimension, expected):
    assert units.to_si(text, dimension, "it", kT=4e-21) == pytest.approx(expected, rel=1e-14, abs=0)


def test_a_quantity_from_the_users_registry_is_read():
    registry = pint.UnitRegistry()
    assert units.to_si(3 * registry.ms, units.TIME, "it") == 0.003
    with pytest.raises(InputError, match="must be a time"):
        units.to_si(3 * registry.m, units.TIME, "it")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("2.77", "needs a unit.*2.77pN/um"),
        ("2.77pN", "must be a stiffness"),
        ("1kT", "must be a stiffness"),
        ("2,77pN/um", "decimal point"),
        ("2.77 blorps", "cannot read"),
        ("1 N**9**9**9", "cannot read"),
        ("", "cannot read"),
        ("inf pN/um", "finite"),
        ("1e999pN/um", "finite"),
        (float("nan"), "finite"),
        ("-1pN/um", "positive"),
        ([1, 2], "one number"),
    ],
)
def test_bad_values_are_named(value, message):
    with pytest.raises(InputError, match=message):
        units.positive_si(value, units.STIFFNESS, "kappa_i", kT=4e-21)
