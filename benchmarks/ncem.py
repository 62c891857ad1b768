"""One large run: NCEM v3 against vectorised numpy under scipy's `solve_ivp`, and what v7 costs.

Run with `python benchmarks/ncem.py [--data DIR]`. Without `--data` it uses the specs' stand-ins.
"""

import argparse
import json
import os
import tempfile
import warnings
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from timing import Targets, pin, process, race

import epiloom

TOLERANCES = {"rtol": 1e-6, "atol": 1e-6}
COMPARED = ("infections", "detected", "deaths", "ward_use", "icu_use")
#: Days from 1 March 2020.
DAYS = np.arange(20.0, 385)
MOVEMENT = {
    0: "M_open",
    23: "M_before",
    27: "M_level5",
    62: "M_level4",
    93: "M_level3_early",
    123: "M_level3_late",
    171: "M_level2",
}
BY_DISTRICT = ("population", "first_cases", "seed_factor", "d1", "dv", "dn", "pv", "pt_low", "k", "pc")

V7 = """
import json, resource, time, warnings
import epiloom
warnings.simplefilter("ignore")
model, seconds = epiloom.load("ncem_v7", data={data!r}), []
for _ in range(4):
    began = time.perf_counter()
    model.run("vaccination", threads=1)
    seconds.append(time.perf_counter() - began)
print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]))
"""


def v3_inputs(data):
    """The spec's tables as arrays, so that both contenders have the same ones. Those in time are by day."""
    fixed = {name: name for name in (*BY_DISTRICT, *MOVEMENT.values())}
    fixed["surge"] = "surge_start[province = home]"
    timed = {"beta": "beta[province = home]", "arrivals": "arrivals"}
    outputs = "".join(f"output the_{name} = {text}\n" for name, text in (fixed | timed).items())
    values = epiloom.loads(f'extends "ncem_v3"\ndrop output\n{outputs}', data).run("use")
    return {name: values[f"the_{name}"].values[0, 0, 0] for name in fixed} | {
        name: values[f"the_{name}"].values[0, 0] for name in timed
    }


def v3_in_numpy(inputs, ward_beds=1e9, icu_beds=1e9):
    """The `use` scenario, with every line of arithmetic over all 52 districts at once."""
    population, first_cases, seed_factor, d1, dv, dn, pv, pt_low, k, pc = map(inputs.get, BY_DISTRICT)
    ps = 0.025 / pt_low
    pm, c = 1 - ps - pc, pc / (ps + pc)
    du, dwv = c + 0.92 * (1 - c), np.minimum(2 * dv, 1)
    wards, icus = np.outer([ward_beds, icu_beds], population / population.sum())
    arrivals, surge = seed_factor * inputs["arrivals"], inputs["surge"]

    def slope(t, y, M, beta, pt):
        y = y.reshape(23, -1)
        S, E, Ia, Ip, Im, Ist, Isu, Wh, H1, H2, H3, Wv, Wn, Vd, Vr, Nd, Nr, _, _, Qm, Qs, _, _ = y
        N = y[:18].sum(axis=0)
        infection = S * (S / N) ** k * (M @ (beta * (0.8 * (Ia + Ip) + Im + Ist + Isu + Wh) / N))
        row = min(int(t - DAYS[0]), len(DAYS) - 2)
        imports = arrivals[row] + (t - DAYS[row]) * (arrivals[row + 1] - arrivals[row])
        latency, onset, seeking, untreated, refused = E / 2, Ip / 4, Ist / 5, Isu / 7, Wh / 7
        h1, wv, wn, vd, vr, nd, nr = H1 / 7, Wv / 13, Wn / 5, Vd / 10, Vr / 13, Nd / 7, Nr / 5
        to_icu = np.minimum(H2, np.maximum(0, icus - Vd - Vr - Nd - Nr + vd + vr + nd + nr))
        room = wards - H1 - H2 - H3 - Wv - Wn + h1 + wv + wn + H3 + to_icu
        admitted = np.minimum(seeking, np.maximum(0, room))
        ventilated, waiting = pv * to_icu, H2 - to_icu
        unventilated, mild, severe = to_icu - ventilated, pm * onset, (1 - pm) * onset
        ending = untreated + refused + h1 + wv + wn
        dying = du * (untreated + refused) + d1 * h1 + dwv * wv + dn * wn
        return np.concatenate(
            [
                -infection,
                infection - latency,
                0.75 * latency - Ia / 7,
                0.25 * latency - onset,
                mild + pm * imports - Im / 5,
                pt * severe + ps * imports - seeking,
                (1 - pt) * severe - untreated,
                seeking - admitted - refused,
                (1 - c) * admitted - h1,
                c * admitted + pc * imports - H2,
                vr + nr - H3,
                pv * waiting - wv,
                (1 - pv) * waiting - wn,
                dv * ventilated - vd,
                (1 - dv) * ventilated - vr,
                dn * unventilated - nd,
                (1 - dn) * unventilated - nr,
                Ia / 7 + Im / 5 + H3 + ending - dying,
                dying + vd + nd,
                0.25 * mild - Qm / 8,
                admitted - Qs / 4,
                infection,
                Qm / 8 + Qs / 4,
            ]
        )

    start = np.zeros((23, len(population)))
    start[[0, 2, 3]] = np.outer([-1, 0.75, 0.25], seed_factor * first_cases)
    start[0] += population
    rows = [start.reshape(1, -1)]
    # The solver is restarted wherever an input jumps.
    breaks = np.unique(np.clip([*MOVEMENT, *surge, *(surge + 28), DAYS[-1]], DAYS[0], DAYS[-1]))
    for begin, end in pairwise(breaks):
        M = inputs[MOVEMENT[max(day for day in MOVEMENT if day <= begin)]]
        pt = np.where((surge <= begin) & (begin < surge + 28), pt_low, (1 + pt_low) / 2)
        held = (M, inputs["beta"][int(begin - DAYS[0])], pt)
        days = np.arange(begin + 1, end + 1)
        rows.append(solve_ivp(slope, (begin, end), rows[-1][-1], t_eval=days, args=held, **TOLERANCES).y.T)
    y = np.concatenate(rows).reshape(len(DAYS), 23, -1).sum(axis=2)
    return np.array([y[:, 21], y[:, 22], y[:, 18], y[:, 8:13].sum(axis=1), y[:, 13:17].sum(axis=1)])


def v3_in_epiloom(model, **beds):
    results = model.run("use", params=beds, keep=COMPARED, threads=1, **TOLERANCES)
    return np.array([results[name].values[0, 0] for name in COMPARED])


def largest_gap(found, expected):
    """As a share of each curve's height."""
    return (abs(found - expected).max(axis=1) / expected.max(axis=1)).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=os.path.abspath, help="the folder of the authors' tables")
    data = parser.parse_args().data
    warnings.simplefilter("ignore", epiloom.EpiloomWarning)
    pin(1)
    targets, model, inputs = Targets(), epiloom.load("ncem_v3", data), v3_inputs(data)

    print(f"NCEM v3, one warm run of 1,092 cells on {'the tables in ' + data if data else 'stand-ins'}")
    seconds, curves = race({"epiloom": lambda: v3_in_epiloom(model), "scipy": lambda: v3_in_numpy(inputs)}, 9)
    print(
        f"  epiloom {seconds['epiloom'] * 1e3:.1f} ms, numpy under solve_ivp {seconds['scipy'] * 1e3:.1f} ms"
    )
    targets.at_least("times as fast", seconds["scipy"] / seconds["epiloom"], 10)
    # Each solver's error adds up over a few hundred steps of 1e-6.
    targets.at_most("largest gap between the answers", largest_gap(curves["epiloom"], curves["scipy"]), 1e-4)
    beds = {"ward_beds": 4000, "icu_beds": 300}
    gap = largest_gap(v3_in_epiloom(model, **beds), v3_in_numpy(inputs, **beds))
    targets.at_most("the same with bed limits that bind", gap, 1e-4)

    print("NCEM v7, one run of 9,450 cells over 853 days, in a new process with an empty kernel cache")
    with tempfile.TemporaryDirectory() as cache:
        (first, *warm), kilobytes = json.loads(process(V7.format(data=data), cache)[1])
    targets.at_most("seconds to compile", first - np.median(warm), 60)
    print(f"  seconds for a warm run: {np.median(warm):.3g} (about 1)")
    targets.at_most("peak memory in MB", kilobytes / 1024, 1000)
    targets.finish()


if __name__ == "__main__":
    main()
