"""A write takes effect once, and its error says what is known."""

import pytest

import disco_kv
from faults import lose_reply, on_next_attempts, refuse
from protocol import _proto
from scratch import PATIENCE


@pytest.mark.usefixtures("proxied")
def test_a_write_whose_reply_is_lost_with_its_server_takes_effect_once(start, monkeypatch):
    cluster = start(2)
    with disco_kv.connect(cluster.endpoints, timeout=PATIENCE) as db:
        later = []

        def overwrite_and_kill(address):
            later.append(int(cluster.run("put", "k", "later").stdout))
            cluster.kill(address)

        on_next_attempts(monkeypatch, lose_reply(then=overwrite_and_kill))
        assert db.put("k", "first", if_absent=True) < later[0]
        assert db.get("k") == b"later"


@pytest.mark.usefixtures("proxied")
def test_a_condition_that_failed_unheard_is_not_decided_again(db, monkeypatch):
    db.put("k", "there")
    on_next_attempts(monkeypatch, lose_reply(then=lambda _: db.delete("k")))
    with pytest.raises(disco_kv.ConditionFailedError):
        db.put("k", "v", if_absent=True)
    assert db.get("k") is None


@pytest.mark.parametrize("reason", [_proto.REASON_NO_SPACE, _proto.REASON_FORGOTTEN, _proto.REASON_FORBIDDEN])
@pytest.mark.usefixtures("proxied")
def test_a_refusal_says_nothing_of_an_earlier_attempt(db, monkeypatch, reason):
    on_next_attempts(monkeypatch, lose_reply(), refuse(reason))
    with pytest.raises(disco_kv.UnknownOutcomeError):
        db.put("k", "v")
    assert db.get("k") == b"v"


@pytest.mark.usefixtures("proxied")
def test_refusals_alone_are_certain_unless_the_reason_is_new(db, monkeypatch):
    on_next_attempts(monkeypatch, refuse(_proto.REASON_UNAVAILABLE), refuse(_proto.REASON_NO_SPACE))
    with pytest.raises(disco_kv.NoSpaceError):
        db.put("k", "v")
    on_next_attempts(monkeypatch, refuse(999), refuse(_proto.REASON_NO_SPACE))
    with pytest.raises(disco_kv.UnknownOutcomeError):
        db.put("k", "v")


@pytest.mark.usefixtures("proxied")
def test_the_tick_is_renewed_only_while_no_attempt_can_have_been_applied(db, monkeypatch):
    ticks = []

    def noted(fault):
        def note(address, calls, send):
            ticks.append(calls.calls[0].write.request_id.tick)
            return fault(address, calls, send)

        return note

    answers = [(_proto.REASON_FORGOTTEN, 1000), (_proto.REASON_UNKNOWN, 2000), (_proto.REASON_FORGOTTEN, 3000)]
    on_next_attempts(monkeypatch, *(noted(refuse(*answer)) for answer in answers))
    with pytest.raises(disco_kv.UnknownOutcomeError):
        db.put("k", "v")
    assert ticks[1:] == [1000, 1000]


@pytest.mark.usefixtures("proxied")
def test_a_write_in_doubt_does_not_follow_its_name_to_a_new_namespace(db, name, monkeypatch):
    on_next_attempts(monkeypatch, lose_reply(then=lambda _: (db.drop_namespace(name), db.create_namespace(name))))
    with pytest.raises(disco_kv.UnknownOutcomeError, match="dropped"):
        db.put("k", "v")
    assert db.get("k") is None


def test_a_write_is_unknown_if_it_was_sent_and_not_done_if_it_was_not(start):
    cluster = start(1)
    with disco_kv.connect(cluster.endpoints) as db:
        cluster.freeze(cluster.endpoints)
        with pytest.raises(disco_kv.UnknownOutcomeError, match="does not answer"):
            db.put("sent", "v", timeout=0.3)
        for call in (lambda: db.put("unsent", "v", timeout=0.2), lambda: list(db.getrange(timeout=0.2))):
            with pytest.raises(disco_kv.UnavailableError, match="timed out after 0.2 s"):
                call()
        cluster.kill_all()
        cluster.start(cluster.endpoints)
        assert db.get("unsent", timeout=PATIENCE) is None
