"""A checkpoint whose blocks hold other figures is refused, never half read."""

import json

import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.series.ledger import Ledger
from tests.helpers import case

PROFILES = {("load", "p_mw"): pd.DataFrame({0: [30.0, 50.0]})}


def test_a_checkpoint_with_fewer_arrays_belongs_to_other_inputs(tmp_path, monkeypatch):
    pc.run_redispatch_series(case("zhao14"), PROFILES, checkpoint=tmp_path)
    arrays = Ledger.arrays
    monkeypatch.setattr(Ledger, "arrays", lambda *given: arrays(*given) | {"step.more": None})
    with pytest.raises(pc.InputError, match="belongs to other inputs: the figures that a block holds changed"):
        pc.run_redispatch_series(case("zhao14"), PROFILES, checkpoint=tmp_path)


def test_a_checkpoint_that_does_not_say_what_it_holds_belongs_to_other_inputs(tmp_path):
    pc.run_redispatch_series(case("zhao14"), PROFILES, checkpoint=tmp_path)
    note = json.loads((tmp_path / "inputs.json").read_text())
    del note["the figures that a block holds"]
    (tmp_path / "inputs.json").write_text(json.dumps(note))
    with pytest.raises(pc.InputError, match="belongs to other inputs"):
        pc.run_redispatch_series(case("zhao14"), PROFILES, checkpoint=tmp_path)
