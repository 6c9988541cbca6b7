from threading import Event, current_thread, main_thread

import pytest

from irmm_jax.backends.host import threads


@pytest.mark.parametrize("cores", [1, 2, 5])
@pytest.mark.parametrize(("members", "task"), [(range(0), 8), (range(3, 4), 8), (range(7, 999), 6)])
def test_each_member_goes_to_one_task(cores, members, task, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: cores)
    done = []
    threads.parallel_for(done.extend, members, task)
    assert [k for span in sorted(done) for k in range(*span)] == list(members)


def test_the_tasks_of_a_thread_that_is_held_up_go_to_another(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)
    finished, counts = Event(), {}

    def work(tasks):
        if not (own := current_thread() is main_thread()):
            finished.wait()
        counts[own] = len(list(tasks))
        finished.set()

    threads.parallel_for(work, range(100), 1)
    assert counts == {True: 100, False: 0}


def test_an_error_in_another_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)

    def work(tasks):
        if current_thread() is not main_thread():
            raise MemoryError("none left")
        list(tasks)

    with pytest.raises(MemoryError, match="none left"):
        threads.parallel_for(work, range(100), 1)
