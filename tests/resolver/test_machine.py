from secondaryd.resolver.machine import Machine, Pause, Procedure, TaskStack


def test_jobs_that_pause_go_through_their_stages_together():
    machine, done = Machine(), []

    def steps(name):
        done.append(f"read {name}")
        yield Pause()
        done.append(f"check {name}")

    jobs = [TaskStack(Procedure(steps(name))) for name in "abc"]
    for job in jobs:
        machine.start(job)
    machine.cancel(jobs[1])
    assert machine.advance_ready()
    assert done == ["read a", "read b", "read c", "check a", "check c"]
    assert [job.top for job in jobs] == [None] * 3
