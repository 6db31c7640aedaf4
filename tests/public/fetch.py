"""Download the public data that the tests and benchmarks read: ``tox -e data``.

Needs NumPy, pandas and rdata. README.md, beside this file, credits each source.
"""

import argparse
import ast
import gzip
import hashlib
import io
import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.request import urlopen

import numpy as np
import pandas as pd

HOST = "https://raw.githubusercontent.com"
FOLDER = Path(__file__).resolve().parents[2] / "data"


class Source(NamedTuple):
    """How one file is made. Without `convert`, it is its one download, unchanged."""

    addresses: list[str]  # owner/repository/commit/path
    digest: str
    convert: Callable[..., pd.DataFrame] | None = None  # takes the bytes of each address


def python_list(script: bytes, name: str) -> list[float]:
    """The list of numbers that a script assigns to `name`. The script is not run."""
    found = re.search(rf"^{name} = [^\[\n]*(\[[^\]]*\])", script.decode(), re.MULTILINE)
    if not found:
        raise ValueError(f"the script has no list named {name}")
    return ast.literal_eval(found[1])


def r_table(content: bytes, name: str, columns: list[str]) -> pd.DataFrame:
    import rdata  # here, so that the tests run without it

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about R's dates and encodings; the digest is the check
        table = rdata.read_rda(io.BytesIO(content))[name]
    return table[columns].reset_index(drop=True)


def earthquakes(script: bytes) -> pd.DataFrame:
    return pd.DataFrame({"year": range(1900, 2007), "count": python_list(script, "earthquakes")})


def fedfunds(script: bytes) -> pd.DataFrame:
    quarters = pd.period_range("1954Q3", "2010Q4", freq="Q")
    return pd.DataFrame({"quarter": quarters, "fedfunds": python_list(script, "fedfunds")})


def elk(content: bytes) -> pd.DataFrame:
    return steps_and_angles(
        r_table(content, "elk_data", ["ID", "Easting", "Northing", "dist_water"])
    )


def steps_and_angles(positions: pd.DataFrame) -> pd.DataFrame:
    """Each row's step to the next, in km, and the turn into it, in (-pi, pi].

    A step of length zero heads east, as in the moveHMM fit that the tests repeat.
    """
    animal = positions["ID"].astype(str)
    place = positions["Easting"].astype(float) + 1j * positions["Northing"].astype(float)
    move = (place.shift(-1) - place).where(animal == animal.shift(-1))
    heading = move.mask(move == 0, 1)
    # A product, not a difference of angles, so that a reversal is pi on every machine.
    turn = np.angle(heading * np.conj(heading.shift(1)))
    return pd.DataFrame(
        {
            "ID": animal,
            "t": animal.groupby(animal).cumcount(),
            "step": move.abs() / 1000,
            "angle": np.where(turn == -np.pi, np.pi, turn),
            "dist_water": positions["dist_water"],
        }
    )


def motion(angles: bytes, script: bytes, name: str) -> pd.DataFrame:
    """Four joint angles, and labels that the script lists as ``{end of segment: label}``."""
    found = re.search(rf"^[^#\n]*'{name}':.*'label':(\{{.*?\}})", script.decode(), re.MULTILINE)
    if not found:
        raise ValueError(f"the script has no labels for {name}")
    segments = ast.literal_eval(found[1])
    labels = np.repeat(list(segments.values()), np.diff([0, *segments]))
    return pd.DataFrame(np.loadtxt(io.BytesIO(angles))).add_prefix("angle_").assign(label=labels)


def from_r(address: str, digest: str, columns: list[str]) -> Source:
    return Source([address], digest, partial(r_table, name=Path(address).stem, columns=columns))


def from_time2state(name: str, digest: str) -> Source:
    folder = "Lab-ANT/Time2State/e57faa96a8feca089ccb86eca31c187a587de325/data/MoCap"
    return Source(
        [f"{folder}/4d/{name}.4d", f"{folder}/evaluate.py"], digest, partial(motion, name=name)
    )


PYACTIGRAPHY = "ghammad/pyActigraphy/{}/pyActigraphy/tests/data/{}"
GGIR = "wadpac/GGIR/{}/inst/testfiles/{}"
GGIRREAD = "wadpac/GGIRread/{}/inst/testfiles/{}"
STEPMETRICS = "jhmigueles/stepmetrics/{}/inst/testfiles_actigraph_csv/{}"

# Name, address, commit and digest.
EXPORTS = [
    (
        "example_01.AWD",
        PYACTIGRAPHY,
        "a50220499b241c72f2b8cda76eb3c78e83c974cb",
        "31d9edd033d8395f",
    ),
    (
        "test_sample_awlp.AWD",
        PYACTIGRAPHY,
        "93d14a492ffe071d829595efafef7d125acb5266",
        "b269f8b2f15f9e78",
    ),
    (
        "test_sample_awmk2.AWD",
        PYACTIGRAPHY,
        "93d14a492ffe071d829595efafef7d125acb5266",
        "f0baff847dfc35ea",
    ),
    (
        "test_sample_rpx_eng.csv",
        PYACTIGRAPHY,
        "ef4233c42af7bd86cee4fd34969dc4b1fc407c05",
        "6146a97126005009",
    ),
    (
        "test_sample_rpx_fr.csv",
        PYACTIGRAPHY,
        "ed5a1674a4ae62c2cd09b54074df6c15ae2c9592",
        "d301bf3467a67a3a",
    ),
    (
        "test_sample.agd",
        PYACTIGRAPHY,
        "4e009c8f2faaebd445378c8c9976dd6d637b5b08",
        "a729b48a6ee08040",
    ),
    (
        "test_sample_atr.txt",
        PYACTIGRAPHY,
        "c5165658210ad883120b98b6380044540b757aa7",
        "718db16cc5f1fecf",
    ),
    (
        "sample-timeSeries.csv.gz",
        PYACTIGRAPHY,
        "92284248c249d3240f6d3cc609b2b443ffd3be3f",
        "f0639f499ae374fa",
    ),
    ("Actiwatch.AWD", GGIRREAD, "5149a61b48cbaa00e645fdf237d8f72a6d2c183a", "3d3c7ffcc46bed2a"),
    ("Actiwatch.csv", GGIRREAD, "5149a61b48cbaa00e645fdf237d8f72a6d2c183a", "a22963b9a0039596"),
    ("ActiGraph13.csv", GGIR, "5543789e1debfa912da57c846bc8e46b6d044335", "8c1197b37fd2fedb"),
    (
        "ActiGraph13_timestamps_headers.csv",
        GGIR,
        "70499f71b2e06ea00cec593c5b56c835f20d653d",
        "28c293d5e6601447",
    ),
    (
        "3h30sec_semicolon.csv",
        STEPMETRICS,
        "ae5a84d2d6730ae1eabb542f1313b3f940d4f8ff",
        "5b8c11ef4ce453b1",
    ),
]

MOTIONS = {
    "amc_86_01": "99fed3033fa2eee9",
    "amc_86_02": "5f84d8b0ae0e4247",
    "amc_86_03": "11cc4ed4819e7397",
    "amc_86_07": "78829b13b5b12cd3",
    "amc_86_08": "91791ba5fd702c7b",
    "amc_86_09": "e2df2838a58419c6",
    "amc_86_10": "0af40d9de9e62db5",
    "amc_86_11": "7a64fbdbede0fc6d",
    "amc_86_14": "2cc1bdfd2ce1ae3e",
}

SOURCES = {
    "S16.csv": Source(
        ["Beniamino92/BayesianApproxHSMM/44543948c41f993b0b03ebb8857ed5fdf9ef625b/data/S16.csv"],
        "75df5d6705abe232",
    ),
    "earthquakes.csv": Source(
        ["hmmlearn/hmmlearn/b0991bd2caec0b81d5f1a10e237e5b1e4c38c8a6/examples/plot_poisson_hmm.py"],
        "9a0ac31a68d8ac6d",
        earthquakes,
    ),
    "fedfunds.csv": Source(
        [
            "statsmodels/statsmodels/1deb4619b1035aad9d0148126ccc271da8923940/"
            "statsmodels/tsa/regime_switching/tests/test_markov_regression.py"
        ],
        "ef8b0efa6633a21a",
        fedfunds,
    ),
    "elk.csv": Source(
        ["TheoMichelot/moveHMM/05ff8f1c7c2f79530e35428b44be47379577e3fe/data/elk_data.RData"],
        "d296a65e272ce6eb",
        elk,
    ),
    "muskox.csv": from_r(
        "cran/PHSMM/a2150c306aeb122a96108ebc430360902e548539/data/muskox.RData",
        "62c044dc8b4976f1",
        ["tday", "step"],
    ),
    "reprocows.csv": from_r(
        "cran/mhsmm/ccb576d029e36ee091e31fef925cc637f87136b4/data/reprocows.RData",
        "feb185c32b3ed105",
        ["id", "days.from.calving", "activity"],
    ),
    "speed.csv": from_r(
        "cran/depmixS4/42e900019337535762587d65fa7d36a42d86bb39/data/speed.rda",
        "bd12e495c8825d90",
        ["rt"],
    ),
    **{f"mocap/{name}.csv.gz": from_time2state(name, digest) for name, digest in MOTIONS.items()},
    **{
        f"devices/{name}": Source([address.format(commit, name)], digest)
        for name, address, commit, digest in EXPORTS
    },
}


def digest(content: bytes, *, table: bool) -> str:
    """The start of a SHA-256 that ignores line ends, and in a table all past five decimals."""
    if table:
        values = pd.read_csv(io.BytesIO(content))
        numbers = values.select_dtypes("number").columns
        values[numbers] = values[numbers].astype(float).round(5) + 0.0  # -0.0 becomes 0.0
        content = values.to_csv(index=False, float_format="%.5f").encode()
    return hashlib.sha256(content.replace(b"\r", b"")).hexdigest()[:16]


def download(url: str) -> bytes:
    with urlopen(url, timeout=60) as response:
        return response.read()


def build(name: str, source: Source, host: str) -> bytes:
    """The checked content of one file."""
    downloads = [download(f"{host}/{address}") for address in source.addresses]
    converted = source.convert is not None
    content = source.convert(*downloads).to_csv(index=False).encode() if converted else downloads[0]
    found = digest(content, table=converted)
    if found != source.digest:
        raise ValueError(f"the content has digest {found}, not {source.digest}")
    return gzip.compress(content) if converted and name.endswith(".gz") else content


def fetch(sources: Mapping[str, Source], folder: Path, host: str) -> list[str]:
    """Write each file that `folder` lacks, and return the names of those that failed."""
    failed = []
    for name, source in sources.items():
        path = folder / name
        if path.exists():
            print(f"kept    {name}")
            continue
        try:
            content = build(name, source, host)
        except Exception as error:  # one bad source must not cost the others
            print(f"FAILED  {name}: {type(error).__name__}: {error}")
            print(*(f"        from {host}/{address}" for address in source.addresses), sep="\n")
            failed.append(name)
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        # Renamed when whole, so that an interrupted run leaves nothing to be kept.
        unfinished = path.with_name(f"{path.name}.part")
        unfinished.write_bytes(content)
        unfinished.replace(path)
        print(f"fetched {name}")
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=FOLDER, help="by default data/")
    parser.add_argument("--host", default=HOST, help="a mirror of owner/repository/commit/path")
    arguments = parser.parse_args()
    if failed := fetch(SOURCES, arguments.folder, arguments.host):
        raise SystemExit(f"{len(failed)} of {len(SOURCES)} files failed; run again to retry them")
    print(f"All {len(SOURCES)} files are in {arguments.folder}")
