"""Makes specs that are nearly right: sound ones, with tokens, expressions or statements changed at random."""

import re

TABLES = {
    "ages.csv": "age,people,home\nyoung,100,north\nold,50,south\n",
    "series.csv": "day,young,old\n0,1,2\n4,,3\n20,2,1\n",
    "cases.csv": "day,cases\n1,3\n2,5\n4,8\n",
    "dated.csv": "date,value\n2021-01-01,1\n2021-01-10,2\n2021-03-01,0\n",
}
_PEOPLE = "time 0 to 10 days\nstrata age = young, old\nstate S, I, R by age\ninit S = 90\ninit I = [1, 2]\n"
SOUND = [
    _PEOPLE + rest
    for rest in (
        "param b = 0.3 / day\ngroup N = S, I, R\nflow f: S -> I rate b * I / N\n"
        "flow g: I -> R rate 1 / 5 days",
        "param M by age, age' = [[2, 1], [1, 3]] / day\nlet x = M @ (I / (S + I)) / radius(M)\n"
        "flow f: S -> I rate x / day\noutput y = peak(sum(I)) + total(sum(f))",
        "flow f: I -> split(R: 0.3, outside: rest) after gamma(mean = 3 days, shape = 2.5)\n"
        "output y = new(f[to = R])\nflow g: copy f[to = R] -> S prob 0.5",
        'flow f: S -> R count 5 people / day priority age = old, "young" limit 20 people\n'
        "flow g: I -> R prob 0.5 at 2 days every 3 days\noutput y by age = total(leaving(I))",
        "resource beds = 5 people held by I\nflow f: S -> I rate 1 / week needs beds else R\nphase later\n"
        "flow g: I[age = young] -> R[age = old] after erlang(mean = 2 days, shape = 2, cutoff = 9 days)",
        "group N = S, I, R\nflow f: N -> N[age = next] rate 1 / year\n"
        "flow g: outside -> S[age = old] rate steps(0 days: 1, 3 days: 2) * people / day\n"
        "flow h: I -> R[age = age'] rate linear(0 days: 0, 5 days: 1) * (if age < age' then 1 else 0) / day",
        "step 1 day\nengine discrete\nreport every 2 days\nflow f: I -> R prob min(0.1, exp(-t / day))\n"
        "flow g: S -> I after fixed(2 days)\naccrue end\nqaly q: 0.9 in S",
        "currency USD\nflow f: S -> R rate 1 / week\ncost c: 2 USD on f\ncost d: 5 USD at 3 days\n"
        "daly e: annuity(9 years, 3%) on entering(R)\ndiscount cost 3%, health 0 every 1 year\n"
        "evaluate from 1 to 9 days",
        "param p = 4% range 1% to 9% ~ beta(sd = 0.4%)\n"
        'param q by age = {young: p, else: 2 * p} standin "a"\n'
        "flow f: S -> I rate q / day\nscenario a\nscenario b from a against a: p = p / 2, q = [0, 1]",
        'strata place = north, south\nparam home by age in place = read("ages.csv", column = "home")\n'
        "param k by place = [1, 2] / day\nflow f: S -> I rate k[place = home]\noutput y = sum(I by home)",
        'param k by time, age = read("series.csv", between = linear, beyond = hold) / day\n'
        "flow f: S -> I rate if t > 2 days and not I > 9 people then k else 0\n"
        "output y = sum(I[age = (young, old)], age)",
        "param k = 1 / week ~ gamma(sd = 0.1 / day, low = 0)\nflow f: S -> I rate k\nestimate k\n"
        'observe y ~ poisson(mean = new(sum(f))) from read("cases.csv") covering 1 day',
    )
] + [
    'model "Dated"\ntime 2021-01-01 to 2021-02-01\nstate S, V\ninit S = 10 people\n'
    "param start = 2021-01-05\n"
    'param k by time = read("dated.csv") / day\nflow f: S -> V rate if t >= start + 1 week then k else 0',
    'strata age = read("ages.csv", column = "age")\n'
    'param n by age = read("ages.csv", column = "people") people\n'
    'currency EUR\nparam u = read("absent.csv", otherwise = 2 ^ 3) EUR\ncost c: u * n / person\n'
    "output y = sqrt(abs(n * n))",
    'extends "parent.epi"\ndrop g\nstrata age = young, old\nstate D\nflow h: I -> D rate b\nparam b = 1 / day',
]
TABLES["parent.epi"] = SOUND[0]

_TOKEN = re.compile(r'"[^"\n]*"|\d{4}-\d\d-\d\d|[\d.]+|\w+\'?|->|[<>=!]=|\n|\S')
_WORDS = sorted({token for spec in SOUND for token in _TOKEN.findall(spec)})
_LINES = sorted({line for spec in SOUND for line in spec.split("\n")})
_NUMBERS = "0 1 2 0.5 -1 1e308 1e-308 1e15 1e-9 365 100% 0001-01-01 9999-12-31".split()  # noqa: SIM905
_ODD = [
    *"\0\t\f\x1b\x85\xa0\u200b\u2028\u0301\ud800\\'\"#;$.²−“{}",
    "\U0001d465",
    "ﬁ",
    "lambda",
    '""',
    "1e999",
]
_FUNCTIONS = "exp log sqrt abs floor sum total new peak radius entering leaving logistic - not".split()  # noqa: SIM905
_SIGNS = ["+", "-", "*", "/", "^", "@", "<", "==", "and"]


def _expression(chance, names, depth):
    def part():
        return _expression(chance, names, depth - 1)

    if depth == 0:
        return chance.choice([*names, *names, "t", "day", "age", "old", "people", chance.choice(_NUMBERS)])
    return chance.choice(
        [
            lambda: f"({part()} {chance.choice(_SIGNS)} {part()})",
            lambda: f"{chance.choice(_FUNCTIONS)}({part()})",
            lambda: f"{chance.choice(['min', 'max', 'annuity', 'sum'])}({part()}, {part()})",
            lambda: f"(if {part()} > {chance.choice(['0', part()])} then {part()} else 0)",
            lambda: f"{part()}[age = " + chance.choice(["old", "age'", "(young, old)", part()]) + "]",
            lambda: (
                f"{chance.choice(['steps', 'linear'])}(0: {part()}, {chance.choice(['1 day', part()])}: 0)"
            ),
            lambda: f"[{part()}, {part()}]",
            part,
        ]
    )()


def _change(chance, text):
    tokens, lines = _TOKEN.findall(text) or ["\n"], text.split("\n")
    at, line = chance.randrange(len(tokens)), chance.randrange(len(lines))
    names = re.findall(r"^(?:param|let|flow|output|group|state) (\w+)", text, re.MULTILINE) or ["S"]
    numbers = [i for i, token in enumerate(tokens) if token[0].isdigit()] or [at]
    uses = [i for i, token in enumerate(tokens) if token in (*names, "I", "R", "outside")] or [at]
    match chance.randrange(12):
        case 0:
            del tokens[at : at + chance.choice([1, 1, 3])]
        case 1:
            tokens[at : at + chance.randrange(2)] = [chance.choice(_WORDS)]
        case 2:
            cut = chance.randrange(len(text) + 1)
            return text[:cut] + chance.choice(_ODD) + text[cut + chance.randrange(2) :]
        case 3:
            tokens[chance.choice(numbers)] = chance.choice(_NUMBERS)
        case 4:
            tokens[chance.choice(uses)] = chance.choice([*names, "I", "R", "outside", "S[age = old]"])
        case 5:
            tokens[chance.choice(numbers + uses)] = _expression(chance, names, chance.randint(1, 3))
        case 6:
            # A ratio has no units, so this gets past the checks and into the lowering.
            part = _expression(chance, names, chance.randint(0, 2))
            tokens[chance.choice(numbers)] = f"({part} / {part})"
        case 7:
            return f"{text}\noutput o{line} = {_expression(chance, names, chance.randint(1, 3))}"
        case 8:
            return "\n".join(lines[:line] + lines[line + 1 :])
        case 9:
            return "\n".join([*lines[:line], chance.choice(_LINES), *lines[line:]])
        case 10:
            other = chance.choice(_LINES).split(" ")
            lines[line] += " " + " ".join(other[chance.randrange(len(other)) :])
            return "\n".join(lines)
        case _:
            # Another spec's statements, under names of their own.
            other = chance.choice(SOUND).removeprefix(_PEOPLE)
            return text + "\n" + re.sub(r"\b([b-hkpqxyMN])\b", r"\g<1>2", other)
    return re.sub(" ?\n ?", "\n", " ".join(tokens))


def spec(chance):
    text = chance.choice(SOUND)
    for _ in range(chance.choice([1, 1, 1, 2, 2, 5])):
        text = _change(chance, text)
    return text
