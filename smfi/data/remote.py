"""GeneNetwork's BXD traits, downloaded once and checked against a checksum."""

import os
import zipfile
from pathlib import Path

import pandas as pd

from smfi.errors import SmfiError

BXD_URL = (
    "https://raw.githubusercontent.com/rqtl/qtl2data/"
    "502f9627ecc72876d93de3b66439527ec3914536/BXD/bxd.zip"
)
BXD_SHA256 = "64a5287f0fdbe67ba8313b0a63748cdb68e5cea3ba6c430c675ce4429cf140a7"
_FILE = "bxd.zip"


def _retrieve(url: str, folder: str | os.PathLike[str] | None) -> str:
    import pooch

    place = Path(pooch.os_cache("smfi") if folder is None else folder).expanduser().resolve()
    try:
        return str(pooch.retrieve(url, f"sha256:{BXD_SHA256}", _FILE, place))
    except (OSError, ValueError) as error:
        altered = "SHA256 hash" in str(error)
        cause = "its checksum is wrong" if altered else f"{type(error).__name__}: {error}"
        raise SmfiError(
            f"Cannot fetch {url} ({cause}). Get that file in another way, with SHA-256 "
            f"{BXD_SHA256}, and put it at {place / _FILE}."
        ) from error


def read_bxd(url: str, folder: str | os.PathLike[str] | None) -> tuple[pd.DataFrame, pd.Series]:
    """Strains by traits, and each trait's description."""
    with zipfile.ZipFile(_retrieve(url, folder)) as archive:
        frames = []
        for name in ("bxd_pheno.csv", "bxd_phenocovar.csv"):
            # A description may hold a #, so only whole lines count as comments.
            with archive.open(name) as file:
                comments = next(k for k, line in enumerate(file) if not line.startswith(b"#"))
            with archive.open(name) as file:
                frames.append(pd.read_csv(file, skiprows=comments, index_col="id"))
    values = frames[0].to_numpy(float)  # one block, which is quick to copy and to send
    traits = pd.DataFrame(values, frames[0].index.rename("strain"), frames[0].columns)
    return traits, frames[1].description.rename(index=str)
