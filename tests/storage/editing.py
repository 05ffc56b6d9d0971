"""Saved files, altered in ways that their checksums do not show."""

import io
import json
import zipfile

import numpy as np
import pandas as pd


def assert_same(first, second, rtol=1e-9):
    if isinstance(first, dict):
        assert list(first) == list(second)
        for key in first:
            assert_same(first[key], second[key], rtol)
    elif isinstance(first, pd.Series | pd.DataFrame):
        pd.testing.assert_frame_equal(
            pd.DataFrame(first), pd.DataFrame(second), rtol=rtol, atol=1e-12
        )
    else:
        assert first == second


def rewrite(path, change, member="fit.json"):
    """Alter one member of a file, and keep its checksums right."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    if member.endswith(".json"):
        document = json.loads(members[member])
        change(document)
        members[member] = json.dumps(document)
    else:
        members[member] = change(members[member])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, each in members.items():
            archive.writestr(name, each)


def rewrite_array(path, find, change):
    with zipfile.ZipFile(path) as archive:
        member = find(json.loads(archive.read("fit.json")))["file"]

    def changed(stored):
        np.save(stream := io.BytesIO(), change(np.load(io.BytesIO(stored))))
        return stream.getvalue()

    rewrite(path, changed, member)


def data_of(fit):
    return fit._fit.model.data.to_frame()
