"""An event's line of JSON says what `to_dict` does."""

import json
from dataclasses import replace

from streamgait import Analysis
from streamgait.output.lines import as_json
from tests.support import events_of, walk


def test_the_json_of_an_event_is_that_of_its_dictionary():
    analysis = Analysis(details=True, ahead_ms=50, phase_hz=2)
    events = events_of(walk("force,imu", 20)[1], analysis=analysis)
    assert len({event.type for event in events}) >= 8
    for event in events:
        for own in (event, replace(event, clock_s=1.5), replace(event, device=',"clock_s":null}')):
            expected = json.loads(json.dumps(own.to_dict()))
            assert list(json.loads(as_json(own)).items()) == list(expected.items())
