import json

import pytest
from support import run_python
from test_files import FUN, INTEGER, MPS, TEXT

from jaxlp._cli.main import main


def test_solve_with_every_output(tmp_path, capsys):
    solution, image = tmp_path / "solution.json", tmp_path / "curves.png"
    assert (
        main(["solve", str(MPS), "--json", "--log", f"--solution={solution}", f"--plot={image}"])
        == 0
    )
    output = capsys.readouterr()
    report, saved = json.loads(output.out), json.loads(solution.read_text())
    assert (report["status"], report["objective"]) == ("OPTIMAL", pytest.approx(FUN))
    assert len(output.err.splitlines()) == report["iterations"] + 3
    assert (saved["x"]["FREE"], saved["duals"]["LABOUR"]) == pytest.approx((-1.5, 0.5))
    assert image.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("text", "options", "code", "printed"),
    [
        (TEXT, [], 0, "OPTIMAL  objective 29.5  iterations"),
        (TEXT, ["--method", "barrier-newton", "--step-rule", "gap-capped:1,0.8"], 0, "OPTIMAL"),
        (TEXT, ["--max-iters", "1"], 1, "ITERATION_LIMIT"),
        (TEXT.replace("12.0", " 1.0"), [], 2, "INFEASIBLE"),
        (TEXT.replace("-1.0", " 1.0"), [], 3, "UNBOUNDED"),
        (TEXT, ["--memory-limit", "1e-9"], 5, "needs about"),
        (INTEGER, [], 5, "--relax-integers"),
        (INTEGER, ["--relax-integers"], 0, "OPTIMAL"),
    ],
    ids=range(8),
)
def test_exit_codes(tmp_path, capsys, text, options, code, printed):
    (tmp_path / "model.mps").write_text(text)
    assert main(["solve", str(tmp_path / "model.mps"), *options]) == code
    assert printed in "".join(capsys.readouterr())


def test_explain_and_the_cache_flag(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAXLP_CACHE", str(tmp_path))
    for flags, cache in (([], tmp_path), (["--no-cache"], "off, since --no-cache was given")):
        assert main(["solve", str(MPS), "--explain", "--json", *flags]) == 0
        output = capsys.readouterr()
        assert "quick, then careful" in output.err and f" {cache}\n" in output.err
        assert json.loads(output.out)["status"] == "OPTIMAL"


def test_a_bad_file_does_not_stop_the_others(capsys):
    assert main(["solve", "--json", "absent.mps", str(MPS)]) == 5
    first, second = map(json.loads, capsys.readouterr().out.splitlines())
    assert "absent.mps: No such file" in first["message"] and second["status"] == "OPTIMAL"


@pytest.mark.parametrize(
    "options",
    [
        ["--step-rule", "fastest"],
        ["--step-rule", "fixed:1,2,3"],
        ["--tol=-1"],
        ["--solution", str(MPS)],
    ],
)
def test_wrong_usage_is_not_mistaken_for_a_status(options):
    with pytest.raises(SystemExit, match="64"):
        main(["solve", str(MPS), *options])


def test_the_demo():
    assert "1024 OPTIMAL" in run_python("-m", "jaxlp", "demo", optimised=True)


def test_running_out_of_memory_is_said(monkeypatch, capsys):
    def exhausted(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr("jaxlp._cli.main.read_model", exhausted)
    assert main(["solve", "--no-cache", "big.lp"]) == 5
    assert "big.lp: memory ran out" in capsys.readouterr().err
