from consumers.runtime.ingest.backlog import Backlog


def test_the_backlog_counts_unapplied_messages_of_all_workers():
    backlog = Backlog()
    backlog.sent(1000)
    backlog.delivered(0)
    backlog.sent(10)
    backlog.sent(30)
    backlog.delivered(4)  # Two messages of another worker came between.
    assert [backlog.estimate(applied) for applied in (1, 3, 5)] == [80, 40, 0]
