"""A feature that is lacking is named as such."""

import pytest

import dolfinx_tamed as tamed

CASE = """
[mesh]
shape = "interval"
cells = 4
[parameters]
dx = 0.1
[equation]
f = "-u"
[scheme]
dt = 0.1
[run]
t_end = 0.1
"""


def run(tmp_path, setting):
    (path := tmp_path / "case.toml").write_text(CASE)
    tamed.run_case("run", path, overrides=[setting])


@pytest.mark.parametrize(
    ("setting", "feature"),
    [
        ("equation.f=-u*grad(u)", "gradients"),
        ("equation.f=laplace(u)", "gradients"),
        ("equation.f=u*u_x", "gradients"),
        ("equation.f=∇u", "gradients"),
        ("observables.a=integral(dy(u)**2)", "gradients"),
        ("equation.f=['u', 'u']", "vector-valued"),
        ("equation.f=1j*u", "complex"),
        ("equation.kappa=u**2", "a kappa that depends on u"),
    ],
)
def test_a_lacking_feature_is_named(setting, feature, tmp_path):
    with pytest.raises(tamed.InputError, match=f"does not support {feature}"):
        run(tmp_path, setting)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("equation.f=tan(u) + 2u", r"write 2\*u"),
        ("equation.f=dx(u + 1)", r"write dx\*\("),
        ("equation.source=t + sine(x)", "Did you mean sin"),
        ("mesh.cell=3", "Did you mean cells"),
    ],
)
def test_a_typing_error_is_still_called_one(setting, message, tmp_path):
    with pytest.raises(tamed.InputError, match=message):
        run(tmp_path, setting)
