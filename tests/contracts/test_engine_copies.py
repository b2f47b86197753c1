"""A copy of an engine continues as the original does, and apart from it."""

import copy
import pickle
import threading
from concurrent.futures import Future
from functools import partial

import pytest

from streamgait import Analysis, Block, Engine, open_recording
from tests.contracts.test_engine import CASES, DETAILS, feet_of, troubled
from tests.support import events_of, only, walk


def pickled(engine):
    return pickle.loads(pickle.dumps(engine))


COPIES = pytest.mark.parametrize("copied", [copy.deepcopy, pickled])


def assert_copies_continue(copied, block, rows, **options):
    engine, events = Engine(**options), []
    for row in range(0, len(block), rows):
        original, engine = engine, copied(engine)
        events += (fresh := engine.push(block[row : row + rows]))
        assert original.push(block[row : row + rows]) == fresh
    assert only(events, "stride") and events + engine.flush() == events_of(block, **options)
    return events


@COPIES
@pytest.mark.parametrize(("model", "sensors"), [*CASES, ("lai2009", "markers")])
def test_a_copy_continues_exactly(copied, model, sensors):
    assert_copies_continue(copied, troubled(sensors, 100), 333, model=model, analysis=DETAILS)


@COPIES
def test_a_copy_of_desai_continues_exactly(copied, data):
    block = Block.join(list(open_recording(data / "treadmill-c3d/WBDS19walkT01.c3d").blocks()))
    assert_copies_continue(copied, block[:1500], 400, model="desai")


@COPIES
def test_a_copy_keeps_what_waits_for_the_other_foot(copied):
    left, right = feet_of(walk()[1])
    engine = Engine()
    for block in (left[:100], right[:100], left[100:900]):
        engine = copied(engine)
        engine.push(block)
    twin = copied(engine)
    events = twin.push(right[100:900])
    assert only(events, "stride", "left") and events == engine.push(right[100:900])


def score(left, right, lock=None):
    done = Future()
    done.set_result(float(left.mean() - right.mean()))
    return done


@pytest.mark.parametrize(
    ("copied", "scorer"), [(pickled, score), (copy.deepcopy, partial(score, lock=threading.Lock()))]
)
def test_a_copy_keeps_a_score_that_is_under_way(copied, scorer):
    events = assert_copies_continue(copied, walk(seconds=60)[1], 40, analysis=Analysis(kpca=scorer))
    assert len({event.kpca_auc for event in only(events, "symmetry")}) > 2
