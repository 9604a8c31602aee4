import json
from dataclasses import replace

import numpy as np
import pytest

from ff_bluesky.optics import Calibration
from ff_bluesky.sim import Twin, TwinConfig


@pytest.fixture(scope="module")
def calibration():
    known = Twin(TwinConfig.small()).calibration()
    return replace(known, uncertainty={"q": np.float32(0.5)}, notes=("stroke is 1.8 π",), uid="ab")


def test_a_file_holds_everything(calibration, tmp_path):
    loaded = Calibration.load(calibration.save(tmp_path / "bench.cal"))
    assert loaded.fingerprint == calibration.fingerprint != replace(calibration, q=3.3).fingerprint
    assert (loaded.uncertainty, loaded.notes, loaded.uid) == ({"q": 0.5}, calibration.notes, "ab")


def test_a_newer_or_damaged_file_is_refused(calibration, tmp_path):
    record = calibration.to_record()
    record["details"] = json.dumps(json.loads(record["details"]) | {"format": 99})
    np.savez(tmp_path / "new.npz", **record)
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        Calibration.load(tmp_path / "new.npz")
    path = calibration.save(tmp_path / "cut.npz")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        Calibration.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": 1.5}, "at least 2 pixels"),
        ({"field": 400}, "Crop it to 153"),
        ({"pupil": np.ones((4, 6))}, "square"),
        ({"pupil_to_slm": np.zeros((2, 3))}, "inverted"),
        ({"phase": np.zeros(64)}, "change with the level"),
        ({"phase": np.full(64, np.nan)}, "NaN"),
        ({"transmission": np.ones(3)}, "one value per SLM level"),
    ],
)
def test_nonsense_is_refused(calibration, change, message):
    with pytest.raises(ValueError, match=message):
        replace(calibration, **change)
