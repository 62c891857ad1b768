"""Equations against those worked out by hand from the language's rules."""

import re
import shutil
import subprocess

import pytest
from support.generated_specs import generated

import epiloom
from epiloom.compiler.equations import latex, markdown

HEAD = """
time 0 to 9 days
strata age = young, mid, old
strata vax = none, full
state S, I, H, W by age, vax
state D
group alive = S, I, H, W
param r = 1 / day
param p = 0.1
param M by age, age' = 1
"""


def equations(text):
    """Without the commands that only set type."""
    found = []
    for tex in re.findall(r"\$\$\n(.*?)\n\$\$", markdown(epiloom.loads(text).spec), re.S):
        tex = re.sub(r"\\(?:mathit|mathrm|text|operatorname)\{([^{}]*)\}", r"\1", tex)
        tex = re.sub(r"\\(Bigg?[lr]|(begin|end)\{aligned\}|q?quad|cdot|,| )|\{\}|\\\\\n&|\n&", " ", tex)
        found.append("".join(tex.split()))
    return found


CASES = {
    "contacts": (
        "flow f: S -> I rate r * (M @ (sum(I, vax) / sum(alive, vax)))",
        r"f_{a,v} = (r \sum_{a'} M_{a,a'} \frac{\sum_{v'} I_{a',v'}}{\sum_{v'} alive_{a',v'}}) S_{a,v}",
        r"\frac{dS_{a,v}}{dt} = -f_{a,v}",
        r"\frac{dI_{a,v}}{dt} = f_{a,v}",
        r"\frac{dD}{dt} = 0",
        r"alive_{a,v} = S_{a,v} + I_{a,v} + H_{a,v} + W_{a,v}",
    ),
    "a split that loses axes": (
        "flow f: I -> split(D: p, S: rest) rate r",
        r"\frac{dD}{dt} = \sum_{a,v} p f_{a,v}",
        r"\frac{dS_{a,v}}{dt} = (1 - p) f_{a,v}",
    ),
    "fixed labels": (
        "flow f: S[vax = none] -> S[vax = full] rate r",
        r"f_{a} = r S_{a,none}",
        r"\frac{dS_{a,v}}{dt} = [v = full] f_{a} - [v = none] f_{a}",
    ),
    "ageing": (
        "flow f: alive -> alive[age = next] rate r",
        r"f^{X}_{a,v} = r X_{a,v} for X \in alive, a \ne old",
        r"\frac{dI_{a,v}}{dt} = [a \ne young] f^{I}_{a - 1,v} - f^{I}_{a,v}",
    ),
    "a primed target": (
        "flow f: S -> I[age = age'] rate r * M",
        r"f_{a,a',v} = r M_{a,a'} S_{a,v}",
        r"\frac{dS_{a,v}}{dt} = -\sum_{a'} f_{a,a',v}",
        r"\frac{dI_{a,v}}{dt} = \sum_{a'} f_{a',a,v}",
    ),
    "a resource": (
        "resource beds = 5 people held by H\nflow f: I -> H rate r needs beds else W\nflow g: W -> H rate r needs beds",
        r"f_{a,v} = r I_{a,v}",
        r"g_{a,v} = admitted(beds) r W_{a,v}",
        r"\frac{dH_{a,v}}{dt} = admitted(beds) f_{a,v} + g_{a,v}",
        r"\frac{dW_{a,v}}{dt} = (1 - admitted(beds)) f_{a,v} - g_{a,v}",
    ),
    "a resource by stratum": (
        "param n by vax = 5 people\nresource beds = n held by H\n"
        "flow f: I -> H rate r needs beds else W\nflow g: W -> H[vax = full] rate r needs beds",
        r"g_{a,v} = admitted(beds_{full}) r W_{a,v}",
        r"\frac{dW_{a,v}}{dt} = (1 - admitted(beds_{v})) f_{a,v} - g_{a,v}",
    ),
    "a split of which one branch needs room": (
        "resource beds = 5 people held by H\nflow f: I -> split(H: p, S: rest) rate r needs beds else W",
        r"\frac{dH_{a,v}}{dt} = admitted(beds) p f_{a,v}",
        r"\frac{dS_{a,v}}{dt} = (1 - p) f_{a,v}",
        r"\frac{dW_{a,v}}{dt} = (1 - admitted(beds)) p f_{a,v}",
    ),
    "a split that leaves behind those without room": (
        "resource beds = 5 people held by H\nflow f: I -> split(H: p, S: rest) rate r needs beds",
        r"f^{\circ}_{a,v} = r I_{a,v}",
        r"f_{a,v} = (1 - (1 - admitted(beds)) p) f^{\circ}_{a,v}",
        r"\frac{dI_{a,v}}{dt} = -f_{a,v}",
        r"\frac{dH_{a,v}}{dt} = admitted(beds) p f^{\circ}_{a,v}",
        r"\frac{dS_{a,v}}{dt} = (1 - p) f^{\circ}_{a,v}",
    ),
    "branches that need different cells of a resource": (
        "param n by vax = 5 people\nresource beds = n held by H\n"
        "flow f: I -> split(H[vax = none]: p, H[vax = full]: rest) rate r needs beds else W",
        r"\frac{dW_{a,v}}{dt} = ((1 - admitted(beds_{none})) p + (1 - admitted(beds_{full})) (1 - p)) f_{a,v}",
    ),
    "the exact engine has no steps": (
        "engine exact\nflow f: S -> I rate r",
        r"f_{a,v} = r S_{a,v}",
        r"\frac{dI_{a,v}}{dt} = f_{a,v}",
    ),
    "a copy": (
        "flow f: S -> I rate r\nflow g: copy f[age = old] -> D prob p",
        r"g_{v} = p f_{old,v}",
        r"\frac{dD}{dt} = \sum_{v} g_{v}",
        r"\frac{dS_{a,v}}{dt} = -f_{a,v}",
    ),
    "a count": (
        "param n by vax = 2 people / day\nflow f: S[age = (young, old)] -> I count n limit 9 people",
        r"\sum_{a \ne mid} f_{a,v} = n_{v}",
        r"\int_{t_{start}}^{t} \sum_{a \ne mid,v} f_{a,v} dt \le 9 people",
    ),
    "steps": (
        "engine discrete\nstep 1 day\nflow f: I -> H prob p\nflow g: S -> I rate r\nflow h: H -> W prob p at 2 days",
        r"f_{a,v} = p \frac{I^{\ast}_{a,v}}{\Delta t}",
        r"g_{a,v} = r S^{\dagger}_{a,v}",
        r"h_{a,v} = p H_{a,v} pulse(2 days)",
        r"\frac{\Delta I_{a,v}}{\Delta t} = g_{a,v} - f_{a,v}",
    ),
    "a stay": (
        "flow f: I -> H after gamma(mean = 3 days, shape = 2)",
        r"stay(f_{a,v}) \sim Gamma(mean = 3 days, shape = 2)",
    ),
    "brackets": (
        "output x = p - (p - 1) * (2 + p) ^ -p - (1 + p)\noutput y = (-p) ^ 2 + -p ^ 2\noutput z = p / 2 * 3 / (4 * p)",
        r"x = p - (p - 1) (2 + p)^{-p} - (1 + p)",
        r"y = (-p)^{2} + (-p^{2})",
        r"z = \frac{p 3}{2 4 p}",
    ),
    "conditions": (
        "output x = if age > mid or p < 1 and not p == 0 then 5% else 0",
        r"x_{a} = [a > mid or (p < 1 and not (p = 0))] 5\%",
    ),
    "look-ups": (
        "param home by vax in age = [old, mid]\noutput x = M[age = home]\noutput y = sum(M[age = age'], age')",
        r"x_{a',v} = M_{home_{v},a'}",
        r"y = \sum_{a'} M_{a',a'}",
    ),
    "weights": (
        "currency EUR\nflow f: S -> I rate r\ncost c: 2 EUR on f\ncost once: 3 EUR\ndaly d: p in I[age = old]",
        r"c = \sum_{a,v} 2 EUR f_{a,v}",
        r"once = 3 EUR pulse(t_{open})",
        r"d = \sum_{v} p I_{old,v}",
    ),
    "greek": ("param beta = 2\nparam γ = 3\noutput x = beta / γ", r"x = \frac{\beta}{\gamma}"),
}


@pytest.mark.parametrize("name", CASES)
def test_equations(name):
    text, *expected = CASES[name]
    found = equations(HEAD + text)
    for equation in expected:
        assert "".join(equation.split()) in found


def test_tables_give_values_as_written_and_mark_stand_ins():
    text = markdown(
        epiloom.loads('param x = 4% range 1% to 9% standin "no data"  # a | b\noutput y = x').spec
    )
    assert r"| $x$ | `4%`; `range 1% to 9%` | a \| b. A stand-in: no data. |" in text


def test_observed_data_that_stand_in_are_marked(tmp_path):
    (tmp_path / "y.csv").write_text("day,y\n1,2\n")
    text = HEAD + 'observe y ~ poisson(mean = D) from read("y.csv") standin "made up"'
    assert "The data are a stand-in: made up." in markdown(epiloom.loads(text, tmp_path).spec)


AWKWARD = r"""
model "100% of {β} & \input{x} ~ ^_^ #1 $ <b> 疫"
time 0 to 9 days
strata größe = "[a", "$\end{document}%", "≥65", "é_`^~|"  # *not* `bold` \ &
state Ü, 疫 by größe
param λ_1 by größe = {"[a": 1e-9, "$\end{document}%": 2, else: 12345.678} / day  # [x] 50% & more
flow f: Ü[größe = ("[a", "≥65")] -> 疫[größe = "$\end{document}%"] rate λ_1
output z = if größe == "é_`^~|" then (if t > 1 day then 1 else 0) else if größe == "[a" then 2 else 3
"""


def test_a_specs_text_is_not_read_as_markdown():
    title = markdown(epiloom.loads(AWKWARD).spec).splitlines()[0]
    assert title == r"# 100% of {β} \& \\input{x} \~ ^\_^ \#1 \$ \<b\> 疫"


def test_every_name_is_stated(tmp_path):
    specs = [epiloom.load(name).spec for name in ("ceacov", "sindh", "ncem_v3", "ncem_v7", "edoka")]
    for spec in specs + [generated(seed, tmp_path / str(seed)) for seed in range(30)]:
        words = set(re.findall(r"[^\W_]+(?:\\_[^\W_]+)*", markdown(spec)))
        names = [*spec.states, *spec.definitions, *spec.flows, *spec.weights]
        assert {name.replace("_", r"\_") for name in names if name.isascii()} <= words


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex to compile with")
@pytest.mark.parametrize("name", ["ceacov", "sindh", "ncem_v3", "ncem_v7", "awkward"])
def test_latex_compiles_and_fits_the_page(name, tmp_path):
    model = epiloom.loads(AWKWARD) if name == "awkward" else epiloom.load(name)
    (tmp_path / "model.tex").write_text(latex(model.spec), encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "model.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    # The margin is 57 points, so a line that is less than that too wide is still on the paper.
    assert all(float(excess) < 57 for excess in re.findall(r"Overfull \\hbox \(([0-9.]+)pt", done.stdout))
