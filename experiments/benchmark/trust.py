"""Whether the intervals cover, and whether the search finds the optimum that the truth leads to."""

import numpy as np

import sysid
from experiments.benchmark.field import field_case, lab_case
from experiments.benchmark.measure import open_loop_case

FIRST_SEED = 1000


def _closed_loop(seed, **noise):
    return sysid.lqr_case(n=4, m=2, ratio=0.25, pattern="cells", seed=seed, **noise)


FAMILIES = {
    "open loop, both noises": lambda seed: open_loop_case(3, 2, 800, seed),
    "LQR, sensor noise": lambda seed: _closed_loop(seed, sensor_noise=0.01),
    "LQR, both noises": lambda seed: _closed_loop(seed, sensor_noise=0.01, process_noise=0.01),
}


def covered(case, **options):
    fit, truth = sysid.identify(case.log, auto=False, **options), case.truth
    found = {
        name: np.abs(getattr(fit.model, name) - getattr(truth, name)) <= 1.96 * error
        for name, error in vars(fit.stderr).items()
        if name != "D"
    }
    poles, gains = fit.pole_intervals(), fit.gain_intervals()
    moduli, true_gains = np.abs(truth.poles), truth.gains.ravel()
    found["poles"] = (poles.modulus_low <= moduli) & (moduli <= poles.modulus_high)
    found["gains"] = (gains.low <= true_gains) & (true_gains <= gains.high)
    return {name: np.mean(inside) for name, inside in found.items()}


def coverage(count=200):
    for family, make in FAMILIES.items():
        shares = [covered(make(seed)) for seed in range(FIRST_SEED, FIRST_SEED + count)]
        means = {name: 100 * np.mean([share[name] for share in shares]) for name in shares[0]}
        yield {"systems": f"{count} × {family}", **means}


def wrong_noise(count=60):
    """A fit with sensor noise alone, of plants that have process noise too."""
    for process in (0.02, 0.1):
        fields = (
            field_case(None, seed, process=process)
            for seed in range(FIRST_SEED, FIRST_SEED + count)
        )
        cases = (sysid.Case(field.logs[0], field.truth, field.states) for field in fields)
        shares = [covered(case, noise="measurement") for case in cases]
        means = {name: 100 * np.mean([share[name] for share in shares]) for name in shares[0]}
        yield {"systems": count, "process noise": process, **means}


def bands(count=30):
    """The band of a state that is sampled rarely, and the error of its row of B."""
    for every, hold in ((10, None), (24, None), (100, None), (24, 48)):
        inside, misses = [], []
        for case in (
            lab_case(seed, every, hold=hold) for seed in range(FIRST_SEED, FIRST_SEED + count)
        ):
            fit = sysid.identify(case.log, auto=False)
            inside.append(
                100 * np.mean((np.abs(fit.states - case.states) < 1.96 * fit.states_stderr)[:, 1])
            )
            misses.append(abs(fit.model.B[1, 0] - case.truth.B[1, 0]) / fit.stderr.B[1, 0])
        yield {
            "one sample in": every,
            "input": f"held for {hold} steps" if hold else "flips at random",
            f"band covers, mean of {count}": np.mean(inside),
            "worst seed": min(inside),
            "B within 1.96 errors": 100 * np.mean(np.array(misses) < 1.96),
            "worst miss in errors": max(misses),
        }


def against_true_start(count=30):
    families = FAMILIES | {"open loop, n=6": lambda seed: open_loop_case(6, 3, 600, seed)}
    for family, make in families.items():
        cases = [make(seed) for seed in range(FIRST_SEED, FIRST_SEED + count)]
        default, from_truth = np.median(
            [
                [
                    sysid.model_error(sysid.identify(case.log, start=start).model, case.truth)
                    for start in (None, case.truth)
                ]
                for case in cases
            ],
            axis=0,
        )
        yield {
            "systems": f"{count} × {family}",
            "default": default,
            "started at the truth": from_truth,
            "ratio": default / from_truth,
        }
