"""Simulated appliances that switch on and off, each with some of the faults of real meters."""

import numpy as np

KINDS = {
    "plain": {},
    "constant standby": {"standby": 3.0, "door": 15.0},
    "whole watts": {"standby": 2.4, "hum": 0.3, "door": 15.0, "step": 1.0},
    "whole watts from zero": {"door": 15.0, "step": 1.0, "noise": 8.0},
    "noisy with defrost": {
        "door": 15.0,
        "step": 1.0,
        "noise": 10.0,
        "defrost": 400.0,
        "inrush": 300.0,
    },
    "coarse meter": {"standby": 4.0, "hum": 1.0, "door": 15.0, "step": 10.0},
    "inrush": {"standby": 5.0, "hum": 0.2, "inrush": 900.0},
    "defrost": {"door": 25.0, "defrost": 600.0},
    "bright door": {"standby": 8.0, "hum": 0.2, "door": 25.0, "power": 70.0},
    "rare and drifting": {"standby": 10.0, "hum": 0.2, "drift": 1.0, "dwells": (150, 8)},
    "short visits": {"standby": 1.0, "hum": 0.1, "dwells": (7, 4), "inrush": 60.0},
    "glitches": {"standby": 5.0, "hum": 0.3, "glitch": 65535.0},
    "signed noise": {"hum": 0.5, "door": 15.0},
    "kilowatts": {"standby": 2.0, "hum": 0.3, "door": 15.0, "unit": 1e-3},
}


def appliance(
    n_rows,
    seed,
    dwells=(40, 20),
    power=100.0,
    noise=2.0,
    standby=0.0,
    hum=0.0,
    drift=0.0,
    door=0.0,
    inrush=0.0,
    defrost=0.0,
    glitch=0.0,
    step=1e-3,
    unit=1.0,
):
    """The mean power in each minute, and whether the appliance was on for most of it."""
    rng, minutes = np.random.default_rng(seed), np.arange(n_rows)
    switches = np.cumsum(rng.gamma(25, np.tile(dwells, n_rows) / 25))
    visits = switches.searchsorted(minutes)
    time_on = np.cumsum(np.diff(switches, prepend=0) * (np.arange(len(switches)) % 2))
    share_on = np.interp(minutes + 1, switches, time_on) - np.interp(minutes, switches, time_on)
    age = minutes - np.append(0, switches)[visits]
    running = power * (1 + 0.2 * np.exp(-age / 5)) + noise * rng.normal(size=n_rows)
    running += inrush * rng.random(n_rows) * (age < 1) + defrost * (visits % 30 == 15)
    idle = standby + hum * rng.normal(size=n_rows) + drift * np.sign(np.sin(minutes / 200))
    door_open = np.convolve(rng.random(n_rows) < 0.01, [0.4, 1, 1, 0.5], "same").clip(max=1)
    watts = idle + share_on * running + door * door_open * rng.uniform(0.8, 1, n_rows)
    watts += glitch * ((rng.random(n_rows) < 0.002) | (minutes % 1000 > 995))
    return unit * step * np.round(watts / step), share_on > 0.5


def mean_dwells(on):
    """Of the visits that are off, and of those that are on."""
    starts = np.flatnonzero(np.diff(on, prepend=~on[0]))
    return np.bincount(on) / np.bincount(on[starts])
