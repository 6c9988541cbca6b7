"""Thread helpers: a work-stealing parallel loop, and calls that Ctrl-C can interrupt."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from functools import partial, wraps
from itertools import islice
from threading import Event, Lock, RLock, Thread, current_thread, main_thread, stack_size
from typing import Any, TypeVar, cast

from .limits import cores
from .progress import stage

Tasks = Iterator[tuple[int, int]]  # the first member of each, and the one after its last
_DEEP_STACK = 2**24  # bytes
_STACK_SIZE_LOCK = RLock()  # the size of new stacks is one setting for the whole process
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable[..., Any])


def parallel_for(
    work: Callable[[Tasks], None],
    members: range,
    task: int,
    stop: Callable[[], None] = lambda: None,
) -> None:
    """Divide `members` into tasks of `task` members, and call `work(tasks)` on each core.

    After an error or Ctrl-C no further task begins, and `stop` should end those that have begun.
    """
    starts = members[::task]
    count = min(cores(), len(starts))
    # Threads that wrote side by side would each clear the same fresh pages, so they start apart.
    left = [starts[len(starts) * k // count : len(starts) * (k + 1) // count] for k in range(count)]
    lock = Lock()

    def take(thread: int) -> int | None:
        with lock:
            if not left[thread]:
                other = max(range(count), key=lambda k: len(left[k]))
                half = len(left[other]) // 2
                left[other], left[thread] = left[other][:half], left[other][half:]
            taken, left[thread] = left[thread][:1], left[thread][1:]
        return taken[0] if taken else None

    def tasks(thread: int) -> Tasks:
        while (start := take(thread)) is not None:
            yield start, (end := min(start + task, members.stop))
            progress.done += end - start

    def abandon() -> None:
        with lock:
            left[:] = [range(0)] * count
        stop()

    if count:
        with stage("computing", len(members)) as progress:
            first, *others = (partial(work, tasks(k)) for k in range(count))
            interruptibly(others, abandon, meanwhile=first)


def interruptibly(
    functions: Sequence[Callable[[], object]],
    stop: Callable[[], None],
    meanwhile: Callable[[], object] = lambda: None,
) -> None:
    """Run each function on its own thread, and wait in a way that Ctrl-C can interrupt.

    The first error or interruption calls `stop`, and is raised once all the threads have ended.
    They are plain threads, since a pool refuses work once the main thread has returned.
    """
    errors: list[BaseException] = []
    ends: list[Event] = []

    def guarded(function: Callable[[], object], end: Event | None = None) -> None:
        try:
            function()
        except BaseException as error:
            errors.append(error)
            stop()
        finally:
            if end:
                end.set()

    def begin() -> None:
        for function in functions:
            try:
                Thread(target=guarded, args=(function, end := Event())).start()
                ends.append(end)
            except RuntimeError:  # the system, or a Python that is ending, has no more threads
                function()
        meanwhile()

    guarded(begin)
    for end in ends:
        while not end.is_set():
            guarded(partial(end.wait, 0.1))  # Windows does not break a longer wait
    if errors:
        raise errors[0]


def in_order(
    function: Callable[[_Item], _Result], items: Iterable[_Item], ahead: int
) -> Iterator[_Result]:
    """Yield `map(function, items)` in order, with `ahead` calls running in advance on threads."""
    begun = (_started(partial(function, item)) for item in items)
    waiting = deque(islice(begun, ahead))
    try:
        while waiting:
            waiting.extend(islice(begun, 1))
            yield waiting.popleft().result()
    finally:
        wait(waiting)


def on_deep_stack(function: _Function) -> _Function:
    """Give each call of a function a large stack. Only the main thread is sure to have one."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if current_thread() is main_thread():
            return function(*arguments, **options)
        with _STACK_SIZE_LOCK:
            usual = stack_size(_DEEP_STACK)
            try:
                future = _started(partial(function, *arguments, **options))
            finally:
                stack_size(usual)
        return future.result()

    return cast(_Function, call)


def outside_transformations(function: Callable[[], _Result]) -> _Result:
    """Call a function on a new thread, where no `jit`, mesh or other context of JAX's is active."""
    return _started(function).result()


def _started(function: Callable[[], _Result]) -> Future[_Result]:
    """Start a call on a new thread, or make it synchronously if no thread is available."""

    def call() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    future: Future = Future()
    try:
        Thread(target=call).start()
    except RuntimeError:
        call()
    return future
