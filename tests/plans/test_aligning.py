from dataclasses import replace

import pytest
from rig import Rig

from ff_bluesky import plans


def runs(rig):
    return [doc["plan_name"] for name, doc in rig.documents if name == "start"]


def test_it_calibrates_only_when_it_must(capsys):
    rig = Rig(calibrated=False)
    uid = rig.run(plans.align)
    assert runs(rig) == ["dotf_calibration", "align"]
    assert rig.twin.truth().rms < 0.05
    assert len(rig.events()) < 12
    assert rig.last("start")["calibration"]["uid"] == rig.documents[0][1]["uid"]
    line = capsys.readouterr().out.splitlines()[-1]
    assert line.endswith(f"with a new calibration. Run {uid[:8]}.")
    assert float(line.split()[3]) == pytest.approx(rig.twin.truth().strehl, abs=0.02)

    rig.documents.clear()
    rig.run(plans.align)
    assert runs(rig) == ["check_calibration", "align"]

    rig.documents.clear()
    rig.twin.config = replace(rig.twin.config, mirrored=True)
    rig.run(plans.align)
    assert runs(rig) == ["check_calibration", "dotf_calibration", "align"]
    assert rig.twin.truth().rms < 0.05


@pytest.mark.parametrize("options", [{"iterations": 1}, {"bandwidth": 10}])
def test_a_bad_option_costs_no_calibration(options):
    rig = Rig(calibrated=False)
    with pytest.raises(ValueError, match=next(iter(options))):
        rig.run(plans.align, **options)
    assert rig.twin.clock == 0
