"""What the reader makes of a file's text. Nothing here compiles a solver."""

import math
import re
from pathlib import Path

import numpy as np
import pytest

import jaxdsge as jd
from jaxdsge._files.mod.macros import expand

FILES = Path(__file__).parent / "files"
HEAD = "var y; varexo e; parameters a b;\na = 0.5; b = 1;\n"
MODEL = "model; y = a*y(-1) + b + e; end;\n"


def values(model):
    """Every parameter, derived ones too."""
    return {name: x.number for name, x in model.flat.calibration.values.items()}


def covariance(model):
    loading = np.asarray(model.flat.exogenous.shocks(values(model)).loading)
    return loading @ loading.T


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^-1*4", 2),
        ("8/4/2 - 3 - 1", -3),
        ("1 + 2 < 4 == 1", 1),
        ("5d-1 + .5 + 1.E1", 11),
        ("LN(Exp(2)) + log10(100) + cbrt(-8) + sign(-3) + abs(-3)", 4),
        ("normcdf(1, 1, 2) + normpdf(0)", 0.5 + 1 / math.sqrt(2 * math.pi)),
        ("norminv(0.975) + erf(0.5)", 1.959963984540054 + math.erf(0.5)),
        ("gamma(-0.5) + max(a, 2)*min(a, 2)", 1 - 2 * math.sqrt(math.pi)),
        ("cos(pi) + mod(-1, 3) + round(-2.5)", -2),
    ],
)
def test_expressions(read, text, expected):
    assert values(read(f"{HEAD}b = {text};\n{MODEL}"))["b"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("s = 3\nb = 2*s;", 6),
        ("v = [1 -2, 3 - 1; 4 5 6];\nb = v(1, 2) + v(5);", 0),
        ("v = 1:4; w = v.^2*v';\nb = w;", 100),
        ("v = zeros(1, 2); v(3) = 7;\nb = sum(v)/length(v);", 7 / 3),
        ("par.x = 4; set_param_value('b', par.x + a) % comment", 4.5),
        ("t = 2^3^2 + ... continued\n 1;\nb = t;", 65),
        ("M_.params(2) = 9;", 9),
        ("n = 0;\nfor i = 1:4\n n = n + i;\nend\nb = n;", 10),
        ("n = 2;\nif n == 1\nb = 5;\nelseif n ~= 3 && true\nb = 6;\nelse\nb = 7;\nend", 6),
        ("verbatim;\n%{\nq = 1;\n%}\nq = 3;\nend;\nb = q;", 3),
        ("for v = [2 3]\nset_param_value('b', v);\nstoch_simul;\nend", 2),
        ("set_param_value('a', 2);\nw = a + get_param_by_name('a');\nb = w;", 2.5),
        ("initval; y = 4; end;\nb = y;", 4),
        ("stoch_simul;\nb = 3;", 1),
        ("stoch_simul;\nx = [1; var(y)\nx = 1; var(y);", 1),
        ("resid\nb = 3;", 3),
        ("x = [1 0]*inf*0 + [nan 1],, y2 = [0 inf].*[inf 0];\n,\nb = 3;", 3),
        ("m = [0 2; 1 3]; v = m\\[2; 5] + inv(m)*[2; 0];\nb = v(1);", -1),
        ("v = [2 6]/diag([1 2]); store = zeros(1e4, 1e4);\nb = v(2);", 3),
        ("addpath C:\\dynare\\5.3\\matlab\ncd /home/o'neil/run (old\nb = 3;", 3),
        ("v = cumprod(2*ones(3, 1)) + cumsum([1; 2; 3]);\nw = v(end) - v(end - 1);\nb = w;", 7),
        ("v = [1 2]; v(end + 1) = 5; m = [v; diff([v 9])]; w = m(end, end - 1);\nb = w;", 3),
        ("m = repmat([1 2], 2, 2); w = sum(m)*fliplr(1:4)' + mean(m, 2);\nb = w(2);", 29.5),
        ("m = reshape(1:4, [], 2)^2*kron(eye(1), [1; 0]); w = std(m)^2;\nb = w;", 4.5),
        ("r = chol([4 2; 2 10]); w = trace(r^-1) + r(1, 2) + isempty([]);\nb = w;", 17 / 6),
        (
            "k = 'us';\nswitch k\ncase 1\nb = 5;\ncase {'uk', 'us'}\nb = 6;\nend",
            6,
        ),
        ("k = 2;\nswitch k\ncase 1\nb = 5;\notherwise\nb = 7;\nend", 7),
        ("M_.params(strcmp('b', M_.param_names)) = M_.param_nbr;", 2),
        ("parameters b2; set_param_value(['b' num2str(2)], 4);\nb = b2;", 4),
        (
            "initval; y = 4; end;\ni = varlist_indices('y', M_.endo_names);\n"
            "b = oo_.steady_state(i);",
            4,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:model.mod. Skipped MATLAB")
def test_matlab_that_sets_parameters(read, code, expected):
    assert values(read(f"{HEAD}{MODEL}{code}\n"))["b"] == pytest.approx(expected)


def test_harmless_matlab_gives_one_warning(read):
    code = "close all; clc\ntitle = 'it''s 100% // fine';\nnames = {'a', 'b'};\n"
    code += "options_.nograph = 1;\nif isoctave, disp('x'), end\nz = fzero(@(x) x, 1);\n"
    code += "options_.irf = 7;\nStoch_Simul(ORDER=1);\nplot(oo_.irfs.y_e');\nload results\n"
    with pytest.warns(jd.SolveWarning, match="lines 4, 5, 6, 7, 8, 9, 12, 13") as caught:
        model = read(HEAD + MODEL + code)
    assert len(caught) == 1
    assert (model.command.order, model.command.irf) == (1, 7)


def test_a_matlab_line_does_not_set_a_parameter(read):
    with pytest.warns(jd.SolveWarning, match="leaves b unchanged"):
        assert values(read(f"{HEAD}{MODEL}s = 1; b = 3;"))["b"] == 1


def test_a_parameter_from_a_numerical_steady_state(read):
    with pytest.warns(jd.SolveWarning, match="will not follow"):
        model = read(f"{HEAD}{MODEL}steady;\nset_param_value('b', oo_.steady_state(1));")
    assert values(model)["b"] == pytest.approx(2)


def test_a_shocks_size_from_a_numerical_steady_state(read):
    shocks = "shocks; var e; stderr 0.01*oo_.steady_state(1); end;"
    with pytest.warns(jd.SolveWarning, match="will not follow"):
        model = read(f"{HEAD}{MODEL}steady;\n{shocks}")
    assert model.flat.calibration.stderr["e"].number == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("code", "where", "words"),
    [
        ("load calibration.mat", "4, column 1", "`load` could change"),
        ("my_script;", "4, column 1", "`my_script` could change"),
        ("x = eval('1');", "4, column 5", "`eval` could change"),
        ("M_.Sigma_e = f(2);\noo_.exo_simul(2) = 1;", "5, column 1", "`oo_.exo_simul` could"),
        ("M_.Sigma_e(1, 1) = f(2);", "4, column 20", "needed for the variance"),
        ("M_.Sigma_e = eye(2);", "4, column 1", "`M_.Sigma_e` could change"),
        ("v = ones(1e4, 2);\nb = v(1);", "4, column 5", "limit of 10,000 entries"),
        ("v = [1 2\nb = 3;", "4, column 1", "brackets"),
        ("model_info\nb = 3;", "5, column 1", "semicolon is missing"),
        ("check\nstoch_simul;", "5, column 1", "semicolon is missing"),
        ("[x, M_] = f(1);", "4, column 5", "`M_` could change"),
        ("s = load('f');\nb = s.b;", "4, column 5", "needed for the parameter 'b'"),
        ("x =  fzero(1, 2);\nb = x;", "4, column 6", "'fzero' is not available"),
        ("while rand > 0.5\nb = 2;\nend", "5, column 1", "only MATLAB can tell"),
        ("if isoctave\nstoch_simul;\nend", "5, column 1", "only MATLAB can tell"),
        ("stoch_simul;\n ramsey_model;", "5, column 2", "one `planner_objective`"),
        ("stoch_simul(partial_information);", "4, column 13", "partial information"),
        ("stoch_simul y z;", "4, column 15", "'z' is not declared"),
        ("b = 2*alpha;", "4, column 7", "'alpha' is not declared"),
        ("b = 2^3^2;", "4, column 8", "power of a power"),
        ("b = 2\na = 1;", "5, column 1", "semicolon missing"),
        ("b = (1 + ;", "4, column 9", "ends too soon"),
        ("y = 1;", "4, column 1", "declared as endogenous"),
        ("var a;", "4, column 5", "already declared"),
        ("initval; y = 1;", "4, column 1", "has no `end;`"),
        ("shocks; var e = -1; end;", "4, column 9", "negative"),
        ("shocks; var e; periods 1 2; values 1; end;", "4, column 29", "1 values for 2"),
        ("var z;", "3, column 1", "1 equations for 2"),
        ("var z; model; z = /* c */ y + Y; end;", "4, column 31", "'Y' is not declared"),
        ("var z; model; z = a(1 - y); end;", "4, column 19", "`*` missing"),
        ("var z; model; z = y(-5000); end;", "4, column 19", "limit of 1000"),
        ("parameters c; var z; model; z = c; end;", "4, column 12", "has no value"),
        ("external_function(name=f);\nvar z; model; z = f(y); end;", "4, column 1", "line 5 calls"),
        ("for i = 1:1e4\nfor j = 1:1e4\nend\nend", "5, column 5", "limit of"),
        ('@#define n = "abcdef"\nb = 1 + @{1 + 1} + @{n};', "5, column 20", "'abcdef' is not"),
        ("@#if 1\n", "4, column 5", "has no @#endif"),
        ("@#define n = 1 +* 2", "4, column 17", "syntax error"),
        ("b = @{n};", "4, column 5", "unknown macro variable 'n'"),
        ('@#error "stop"', "4, column 8", "stop"),
        ('@#include "model.mod"', "4, column 10", "cycle"),
        ('@#include "absent.mod"', "4, column 10", "cannot find"),
        ("@#define f(x) = f(x)\n@{f(1)}", "5, column 1", "nested more than"),
        ("@#define v = (1:1000)^3", "4, column 9", "limit of"),
        ("@#for i in 1:1e12\n@#endfor", "4, column 6", "limit of"),
        ("@#for i in 1:5000\n" + "%" * 999 + "\n@#endfor", "5, column 1", "grows past"),
        ("@#if 1\n" * 60 + "@#endif\n" * 60, "54, column 5", "nested more than"),
    ],
    ids=lambda text: text[:24],
)
def test_faults_are_located(read, code, where, words):
    with pytest.raises(jd.ModelError, match=f"model.mod, line {where}: .*{re.escape(words)}"):
        read(f"{HEAD}{MODEL}{code}\n")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("@{1/3} @{2^10} @{-2^2} @{1e20}", "0.333333333333333 1024 -4 1e+20"),
        ("@{true == 1} @{1 < 2 && !0} @{mod(-1, 3)}", "false true -1"),
        ('@{("a" + "bc")[2:3]} @{"b" in ["a", "b"]} @{(real) "2" + 1}', "bc true 3"),
        ("@{[1, 1, 2] | [2, 3]} @{(1:4) - [2]} @{6:-2:1}", "[1, 1, 2, 3] [1, 3, 4] [6, 4, 2]"),
        ("@{[(j, i + 1) for (i, j) in (1:2)^2 when i < j]}", "[(2, 2)]"),
        ("@{[i in 1:5 when mod(i, 2) == 0]} @{sum(1:3)} @{length([])}", "[2, 4] 6 0"),
        ("@#define f(x) = x + n\n@#define n = 1 + \\\\\n 2 // three\n@{f(1)}", "4"),
        ('@#for (a, b) in ["x"]*(1:3) when b != 2\n@{a}_@{b}\n@#endfor', "x_1 x_3"),
        ("@#if 0\nA\n@#elseif !defined(q)\nB\n@#else\nC\n@#endif", "B"),
        ("@# define q\n@#ifndef q\nA\n@#endif\n  @#IFDEF q\nB\n@#endif", "B"),
        ("// --+ options: -Dn=2 +--\n@{n}", "// --+ options: -Dn=2 +-- 2"),
    ],
)
def test_macros(tmp_path, text, expected):
    (tmp_path / "a.mod").write_text(text)
    assert " ".join(expand(tmp_path / "a.mod", {}).text.split()) == expected


def test_defines_override_and_includes_keep_their_lines(read, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "b.inc").write_text("@#if high == 1\nb = @{level};\n@#endif\n")
    text = f'{HEAD}@#define high = 0\n@#include "parts/b.inc"\n{MODEL}'
    assert values(read(text))["b"] == 1
    assert values(read(text, defines={"high": True, "level": 7}))["b"] == 7
    with pytest.raises(jd.ModelError, match="b.inc, line 2, column 5"):
        read(text, defines={"high": 1})
    with pytest.raises(jd.ModelError, match="Unknown macro variable 'hihg'"):
        read(text, defines={"hihg": 1})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_comments(read, encoding, newline):
    text = "var y (long_name='Galí; 5%'); % é; end;\nvarexo e; // l'été\n/* ß\n; */parameters b;\n"
    text += "b\xa0= 2;\nmodel;\n[name='Galí']\ny = b + e;\nend;"
    model = read(text.replace("\n", newline).encode(encoding))
    assert (model.params, model.flat.equations.names) == ({"b": 2}, ("Galí",))


def test_unreadable_paths(tmp_path):
    (tmp_path / "binary.mod").write_bytes(b"\0\1\2")
    (tmp_path / "empty.mod").write_bytes(b"")
    for path in (tmp_path, 3, *(tmp_path / f"{x}.mod" for x in ("absent", "binary", "empty"))):
        with pytest.raises(jd.ModelError):
            jd.read_mod(path)


def test_shock_blocks_accumulate_unless_overwritten(read):
    text = "var y; varexo e u v; model; y = e + u + v; end;\n"
    text += "shocks; corr e, u = 0.5; var e = 4; var u; stderr 3; end; shocks; var v = 1; end;\n"
    np.testing.assert_allclose(covariance(read(text)), [[4, 3, 0], [3, 9, 0], [0, 0, 1]])
    overwritten = read(text + "shocks(overwrite); var u = 4; end;")
    np.testing.assert_allclose(covariance(overwritten), np.diag([0, 4, 0]))
    triangle = read(text + "Sigma_e = [4 (2/2) 0; 1 0; 0];")
    np.testing.assert_allclose(covariance(triangle), [[4, 1, 0], [1, 1, 0], [0, 0, 0]])


def test_nostrict_declares_shocks_and_drops_unused_variables(read):
    text = "// --+ options: nostrict +--\nvar y unused; model; y = exp(e); end;\n"
    assert read(text + "initval; other = 1; end;").flat.shown.names == ("y", "e")


def test_declarations_in_the_model_and_changed_types(read):
    text = "parameters z;\nchange_type(var) z;\n"
    model = read(text + "model; [endogenous='y'] y = a|p*y(-1) + e|x; z = y; end;\na = 0.5;")
    assert model.flat.shown.names == ("z", "y", "e")
    assert model.params == {"a": 0.5}


def test_the_command_and_what_is_estimated():
    model = jd.read_mod(FILES / "rbc.mod")
    command, (rho, stderr, noise) = model.command, model.estimated.values()
    assert (command.order, command.irf, command.hp_filter) == (1, 8, 1600)
    assert command.variables == model.observed == ("y", "c")
    assert (rho.prior, rho.start, rho.mean, rho.std) == ("beta", 0.9, 0.9, 0.05)
    assert (stderr.start, stderr.lower, stderr.upper, stderr.std) == (0.01, 0.001, 0.1, math.inf)
    assert (noise.kind, noise.names, noise.prior) == ("noise", ("c",), None)
    assert model.params["stderr_e"] == 0.007


def test_long_and_deep_expressions(read):
    terms, depth = " + ".join(f"{i}*e" for i in range(3000)), 2000
    model = read(f"var y; varexo e; model; y = {'-(' * depth}{terms}{')' * depth}; end;")
    assert model.flat.shown.names == ("y", "e")
