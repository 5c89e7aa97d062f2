"""Case files as people write them, and the errors for those that cannot be used."""

import copy
import tomllib

from mpi4py import MPI

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_tamed as tamed
from dolfinx_tamed.case import build
from dolfinx_tamed.case.load import validate
from dolfinx_tamed.case.text import parse_toml
from support import CASE, launch, run

PASTED = CASE.replace("(u - u**3) / eps**2", "(u − u^3) · ε^−2").replace("eps =", "ε =")
SAME = {
    "byte-order mark": CASE.encode("utf-8-sig"),
    "UTF-16": PASTED.encode("utf-16"),
    "UTF-16 with no mark": CASE.encode("utf-16-be"),
    "code page": ("# Größe in µm\n" + CASE.replace(") * sin", ") · sin")).encode("cp1252"),
    "CRLF": CASE.replace("\n", "\r\n"),
    "letter case": CASE.replace("[mesh]\nshape", "[Mesh]\nSHAPE")
    .replace("rect", "RECT")
    .replace("t_end", "T_End")
    .replace('"sine"', '"Sine"'),
    "one count": CASE.replace("[8, 8]", "8"),
    "quoted numbers": CASE.replace("0.0009765625", '"2**-10"')
    .replace("0.5\n", '"0.5"\n')
    .replace("[8, 8]", '["8", 8.0]'),
    "pasted signs": PASTED.replace("pi", "π").replace("0.0009765625", "9.765625e−4"),
    "curly quotes": CASE.replace('"sine"', "“sine”"),
    "NumPy": CASE.replace("sin(pi*x) * sin(pi*y)", "np.sin(np.pi*x[0]) * np.sin(np.pi*x[1])"),
    "keyword": CASE.replace("eps", "lambda"),
}


@pytest.mark.parametrize("variant", SAME)
@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
def test_variants_give_the_clean_files_result(variant, case):
    clean, text = tamed.run_case("run", case).observables, SAME[variant]
    case.write_bytes(text if isinstance(text, bytes) else text.encode())
    assert tamed.run_case("run", case).observables == clean


def geometry(cells, points="1 0 0 0\n2 1 0 0\n3 0 1 0\n"):
    elements = f"$Elements\n1\n1 2 2 0 1 {cells}\n$EndElements\n"
    return f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n{points}$EndNodes\n{elements}"


MESHES = {
    "one.msh": geometry("1 2 3"),
    "flat.msh": geometry("1 2 3", "1 0 0 0\n2 1 1 0\n3 2 2 0\n"),
    "cut.msh": geometry("1 2 3")[:-25],
    "lfs.msh": "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n",
}
SHAPE = 'shape = "rectangle"\ncells = [8, 8]'
BAD = [  # what to replace in the case, by what, and what the message must hold
    ("dt = 0.0009765625", "dt = 0,01", "Write dt = 0.01"),
    ("dt = 0.0009765625", 'dt = "0,01"', "write 0.01"),
    ("dt = 0.0009765625", "dt = 2**-10", 'Write dt = "2**-10"'),
    ("dt = 0.0009765625", "dt = -0.01", "scheme.dt = -0.01"),
    ("dt = 0.0009765625", "dt = nan", "scheme.dt = nan"),
    ("dt = 0.0009765625", "dt = 1e-300", "limit"),
    ("dt = 0.0009765625", "", "scheme.dt is missing"),
    ("dt = 0.0009765625", "dt = 1\nDT = 2", "twice"),
    ("dt = 0.0009765625", 'dt = 1\ntaming = "bth"', "Did you mean both"),
    ("dt = 0.0009765625", 'dt = 1\npetsc_options = "-pc_type lu"', "must be a table"),
    ("t_end", "tend", "run.tend is not a known key. Did you mean t_end"),
    ("t_end", "dt = 1\nt_end", "belongs under [scheme]"),
    ("t_end = 0.03125", "", "run.t_end is missing"),
    ("[noise]", "[noize]", "Did you mean noise"),
    ("sqrt(1 + u**2)", "2u", 'equation.g = "2u": an operator is missing. For a product, write 2*u'),
    ("eps = 0.5", "eps = 0.5\nu = 1", "parameters.u"),
    ("1000 / lam**2", "1 - m", "noise.spectrum"),
    ("1000 / lam**2", "1/(m - 2)**2", "inf at m = 2"),
    ("sin(pi*x) * sin(pi*y)", "1/(x - 0.5)", "equation.initial"),
    ("sin(pi*x) * sin(pi*y)", "z", "mesh is 2D"),
    ("at(0.5, 0.5)", "at(1.5, 0.5)", "outside the mesh"),
    ("u**3", "u**9**9**9", "limit"),
    ("u**3", "(" * 200 + "u" + ")" * 200, "limit is 50"),
    ("u**3", "u+" * 50_000 + "u", "limit is 10000"),
    ("[8, 8]", "[1000000, 1000000]", "GB of memory"),
    ("[8, 8]", "1e300", "lost in rounding"),
    ("[equation]", "[equation]\nq = 1e9", "equation.q"),
    ("[equation]", "[equation]\nkappa = 1e300", "equation.kappa"),
    ("[8, 8]", "[" * 5000, "TOML"),
    ("[3, 3]", "[100000, 100000]", "noise.modes"),
    (SHAPE, 'file = "one.msh"', "no free node"),
    (SHAPE, 'file = "flat.msh"', "flat.msh"),
    (SHAPE, 'file = "cut.msh"', "cut.msh"),
    (SHAPE, 'file = "lfs.msh"', "LFS"),
    (SHAPE, 'file = "absent.msh"', "absent.msh"),
    (SHAPE, "", "either shape or file"),
]


@pytest.mark.mpi
@pytest.mark.parametrize(("old", "new", "cause"), BAD, ids=[cause[:30] for *_, cause in BAD])
def test_bad_input_exits_2_with_one_line(old, new, cause, case, cli):
    if MPI.COMM_WORLD.rank == 0:
        case.write_text(CASE.replace(old, new, 1))
        for name, text in MESHES.items():
            case.with_name(name).write_text(text)
    status, message = cli("run", case, "-o", case.parent / "out")
    assert (status, message.count("\n")) == (2, 1)
    assert message.startswith(f"error: {case}: ")
    assert cause in message
    assert not (case.parent / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--set", "scheme.dt=0,01"], "0.01"),
        (["--set", "equation.initial=1/(x + y - 0.25)"], "not finite"),  # on one rank only
        (["--set", "parameters.epsilon=1"], "no such parameter"),
        (["--resume", "--overwrite"], "one of them"),
        (["--frobnicate"], "--help"),
    ],
)
def test_bad_input_under_mpirun(arguments, cause, case):
    done = run(launch("ensemble", case, "-o", case.parent / "out", *arguments, ranks=2))
    assert (done.returncode, done.stderr.count("\n"), done.stdout) == (2, 1, "")
    assert cause in done.stderr


VALUES = st.recursive(
    st.booleans()
    | st.integers()
    | st.floats()
    | st.dates()
    | st.text(max_size=6)
    | st.sampled_from(["auto", "eps", "2**-3"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)
TABLE = tomllib.loads(CASE)
PLACES = [
    (table, key)
    for table, keys in validate(TABLE).model_dump().items()
    for key in [None, *(keys or ())]
]


@settings(max_examples=400)
@given(st.sampled_from(PLACES), VALUES)
def test_any_value_is_taken_or_refused_by_name(place, value):
    table, (name, key) = copy.deepcopy(TABLE), place
    table[name] = value if key is None else table.get(name, {}) | {key: value}
    try:
        case = validate(table)
        assert build.scheme_of(case).dt > 0
        build.equation_of(case), build.noise_of(case)
    except tamed.InputError as error:
        assert "\n" not in str(error)
        assert name in str(error) or name == "parameters"


@given(st.integers(0, len(CASE)), st.integers(0, 9), st.text(max_size=4))
def test_any_damage_gives_a_table_or_an_input_error(place, length, text):
    try:
        assert isinstance(parse_toml(CASE[:place] + text + CASE[place + length :]), dict)
    except tamed.InputError as error:
        assert str(error).startswith("line ")


SYSTEM = """
mesh = {shape = "interval", cells = 2}
boundary = {default = "neumann"}
scheme = {dt = 0.5}
run = {t_end = 1}
[fields.φ]
f = 2
[fields.T]
f = "φ"
"""


def test_a_field_may_have_a_greek_name_without_quotes(tmp_path):
    (path := tmp_path / "case.toml").write_text(SYSTEM, encoding="utf-8")
    found = tamed.run_case("run", path, overrides=["fields.T.initial=300"]).observables
    assert (found["max(φ)"], found["min(T)"]) == pytest.approx((2, 300.5))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("fields.T.calculus=3", "fields.T.calculus = 3: it must be text"),
        ("fields.T.noise=3", "fields.T.noise = 3: give a table, or a field's name"),
        (
            "fields.T.noise.lenght=3",
            "fields.T.noise.lenght is not a known key. Did you mean length",
        ),
        ("fields.w.g=0", "fields.w.f is missing"),
        ("equation.f=0", "take the place of"),
    ],
)
def test_a_fault_in_a_field_names_the_field(setting, message, tmp_path):
    (path := tmp_path / "case.toml").write_text(SYSTEM, encoding="utf-8")
    with pytest.raises(tamed.InputError, match=message):
        tamed.run_case("run", path, overrides=[setting])
