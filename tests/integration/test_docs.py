import doctest
import importlib
import inspect
import re

import cvxpy
import jax
import numpy as np
import pytest
from support import ROOT

import jaxlp
import jaxlp.cvxpy

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [*filter(snippets, PAGES)], ids=lambda page: page.name)
@pytest.mark.parametrize("device", ["cpu", "accelerator"])
def test_snippets_print_what_their_comments_say(
    page, device, request, capsys, monkeypatch, x64_off
):
    monkeypatch.chdir(ROOT)
    if device == "accelerator":
        request.getfixturevalue("as_on_an_accelerator")
    code = "\n".join(snippets(page))
    if "import torch" in code:
        pytest.importorskip("torch", reason="PyTorch is not installed")
    exec(compile(code, str(page), "exec"), {})
    printed = capsys.readouterr().out.splitlines()
    assert printed and set(re.findall(r"^print\(.*  # (.*)", code, re.MULTILINE)) <= set(printed)


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                assert f"# {anchor.replace('-', ' ')}\n" in target.read_text("utf-8").lower()


@pytest.mark.parametrize(
    "module", [jaxlp, jaxlp.steps, jaxlp.layers, jaxlp.losses, jaxlp.plot, jaxlp.cvxpy]
)
def test_every_public_name_is_documented(module):
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for name in module.__all__:
        value = getattr(module, name)
        assert re.search(rf"\b{name}\b", reference), name
        members = vars(value).items() if inspect.isclass(value) else ()
        public = [
            member
            for key, member in members
            if key[0] != "_" and (inspect.isfunction(member) or isinstance(member, property))
        ]
        assert all(item.__doc__ for item in (value, *public)), name


@pytest.mark.parametrize(
    "name",
    [
        "",
        ".steps",
        ".layers",
        ".losses",
        ".plot",
        ".cvxpy",
        ".torch",
        ".torch.layers",
        ".torch.losses",
    ],
)
def test_every_public_function_has_its_arguments_its_result_and_an_example(
    name, tmp_path, monkeypatch
):
    names = {"jaxlp": jaxlp, "jax": jax, "np": np, "cp": cvxpy}
    if "torch" in name:
        names["torch"] = pytest.importorskip("torch", reason="PyTorch is not installed")
    module = importlib.import_module(f"jaxlp{name}")
    monkeypatch.chdir(tmp_path)
    for key in module.__all__:
        if inspect.isfunction(function := getattr(module, key)):
            text = inspect.getdoc(function)
            arguments = inspect.signature(function).parameters.keys() - {"unknown"}
            assert arguments <= set(re.findall(r"\w+", text)) and "Returns:" in text, key
            example = doctest.DocTestParser().get_doctest(text, names, key, None, 0)
            failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
            assert attempted and not failed, key
