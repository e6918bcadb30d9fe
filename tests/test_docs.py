"""The manual's snippets, its links, and the examples that need no compiler or finite-element library."""

import doctest
import inspect
import re
import sys

import pytest
from support import ROOT

import petsc_mrec

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def snippets(page):
    """Each with the output that is shown below it, if any is."""
    return re.findall(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_snippets_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for snippet, shown in snippets(page):
        exec(compile(snippet, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert_alike(printed, shown)


def assert_alike(printed, shown):
    """The same words, with numbers that are within half of each other."""
    words, numbers = (
        [pattern(r"\d[\d.]*", text.strip()) for text in (printed, shown)] for pattern in (re.split, re.findall)
    )
    assert words[0] == words[1], printed
    assert [float(each) for each in numbers[0]] == pytest.approx([float(each) for each in numbers[1]], rel=0.5), printed


def test_the_tutorial_in_c(launch, compiled):
    page = (ROOT / "docs/tutorials/newton.md").read_text()
    for command, shown in re.findall(r"^```console\n\$ mpiexec -n 2 (.*?)\n(.*?)^```", page, re.M | re.S):
        words = [compiled("residual_only.c") if word == "./residual_only" else word for word in command.split()]
        assert_alike(launch(*words, *["-pc_mrec_product_cost", 16] * ("mrec" in words), ranks=2), shown)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / target if target else page).read_text(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


PUBLIC = [getattr(petsc_mrec, name) for name in petsc_mrec.__all__] + list(vars(petsc_mrec.gallery).values())


@pytest.mark.parametrize("function", list(filter(inspect.isfunction, PUBLIC)), ids=lambda function: function.__name__)
def test_each_public_function_has_an_example_that_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (example,) = doctest.DocTestFinder().find(function)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_a_dictionary_selected_from_the_command_line(launch):
    output = launch(sys.executable, ROOT / "examples/custom_dictionary.py", "-pc_type", "layers", ranks=2)
    found = [float(word) for word in re.search(r"conductivities: (.*)", output)[1].split()]
    assert found == pytest.approx([1, 300, 0.02, 7, 1000, 0.5], rel=0.02)
    assert float(re.search(r"residual: (\S+)", output)[1]) < 1e-7


def test_mixed_poisson_by_fieldsplit(launch):
    output = launch(sys.executable, ROOT / "examples/mixed_poisson.py", "-refinements", 4, ranks=2)
    products, iterations, residual, _ = map(float, re.search(r"^mrec(.*)", output, re.M)[1].split())
    assert products <= 300 and iterations <= 30 and residual < 1e-7


def test_newton_without_a_jacobian(launch):
    output = launch(sys.executable, ROOT / "examples/newton_without_jacobian.py", "-side", 120, ranks=2)
    steps, iterations = map(int, re.search(r"converged in (\d+) Newton steps and (\d+) of GMRES", output).groups())
    assert steps <= 4 and iterations <= 10 * steps
