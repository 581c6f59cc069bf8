"""A function's results are its own: an edit or another argument to a decorator gives new ones."""

import functools
import subprocess
import sys

import pytest
from cli_support import child_environment

DECORATORS = """
import dataclasses, functools, logging, os, re, threading, time

def scaled(by):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(*args, **kwargs):
            return by, function(*args, **kwargs)
        return wrapper
    return decorate

def labelled(label=None, **options):
    def decorate(function):
        nonlocal label
        label = label or function.__name__
        if "limit" not in options:
            options["limit"] = 1
        @functools.wraps(function)
        def wrapper(*args):
            return label, options, function(*args)
        return wrapper
    return decorate

def unwrapped(function):
    def wrapper(*args):
        return function(*args)
    return wrapper

class Scale:
    def __init__(self, by):
        self.factor, self.calls, self.pid = [by], 0, os.getpid()
    def __call__(self, function):
        @functools.wraps(function)
        def wrapper(*args):
            self.calls += 1
            return self.factor, function(*args)
        return wrapper
"""


@pytest.fixture
def define(cache):
    """Runs a module's source as a new deploy would, and gives its `f`."""

    def run(source):
        module = {"__name__": "shop", "__file__": "shop.py", "cache": cache}
        exec(f"{DECORATORS}\n@cache.memoize\n{source}", module)
        return module["f"]

    return run


EDITS = [
    "def f(): return {}",
    "def f(): return [x * {} for x in (1, 2)]",
    "def f():\n def g(y={}): return y\n return g()",
    "def f():\n try: return 1\n except ValueError: return {}",
    "@scaled(0)\ndef f(x={}): return x",
    "@scaled(0)\ndef f(*, x=[{}]): return x",
    "@scaled({})\ndef f(): pass",
    "@scaled(dict(rates=[{}]))\ndef f(): pass",
    "@scaled(0)\n@scaled({})\ndef f(): pass",
    "@labelled('{}')\ndef f(): pass",
    "@labelled(limit={})\ndef f(): pass",
    "@Scale({})\ndef f(): pass",
    "@unwrapped\n@unwrapped\ndef f(): return {}",
    "@unwrapped\ndef g{}(): pass\nf, = [v for k, v in globals().items() if k[0] == 'g']",
    "@functools.lru_cache\ndef f(): return {}",
    "def f(x=re.compile('{}')): pass",
    "def f(x=lambda: {}): pass",
    "def f(x=functools.partial(pow, {})): pass",
]


@pytest.mark.parametrize("source", EDITS)
def test_an_edit_gives_new_results(define, source):
    versions = [define(source.format(number)) for number in (1, 2)]
    for function in versions:
        function()
    assert [function.cache_info().misses for function in versions] == [1, 1]


def test_comments_docstrings_and_lines_do_not_count(define):
    plain = """def f(x):
    class C:
        y = "y"
    def g(): return x
    if x: return dict(a=g())
    try: return None
    except ValueError: pass
"""
    documented = '''def f(x):
    """A docstring."""
    # A comment.

    class C:
        """Another."""
        y = "y"

    def g():
        "y"
        return x

    if x:
        return dict(
            a=g(),
        )
    try:
        return None
    except ValueError:
        pass
'''
    first, second = define(plain), define(documented)
    assert first(1) == second(1) and second.cache_info().hits == 1


STATEFUL = """
import sys, shmcache
cache = shmcache.Cache.attach(sys.argv[1])

class Client:
    def __init__(self, host):
        self.host, self.session, self.pid = host, object(), os.getpid()

@dataclasses.dataclass
class Totals:
    calls: int

def watched(log, tags):
    registry, totals, stats = {}, Totals(os.getpid()), {"hits": os.getpid()}
    def decorate(function):
        registry[function.__name__] = function
        lock, last, client = threading.Lock(), time.time(), Client("db")
        logger = logging.getLogger("app")
        logger.setLevel(os.getpid())
        @functools.wraps(function)
        def wrapper(*args):
            nonlocal last
            with lock:
                last = time.time()
                totals.calls += 1
                stats["hits"] += 1
                log.append((client, tags, logger, len(registry)))
            return function(*args)
        return wrapper
    return decorate

watch = watched([os.getpid()], {"a", "b", "c", "d", object})
for word in sys.argv[2:]:
    watch(type(word, (), {}))

@cache.memoize
@watch
@Scale(2)
def f(x, missing=object()):
    return x in {"p", "q", "r"} or cache.incr("calls")

print(f("z"))
"""


def test_state_does_not_count(cache, tmp_path):
    (tmp_path / "app.py").write_text(DECORATORS + STATEFUL)
    for seed, words in (("1", []), ("2", ["registered"])):
        command = [sys.executable, tmp_path / "app.py", cache.name, *words]
        environment = {**child_environment(), "PYTHONHASHSEED": seed}
        assert subprocess.check_output(command, env=environment, text=True) == "([2], 1)\n"


@pytest.mark.parametrize("decorator", ["", "@unwrapped\n"])
def test_cache_clear_reaches_every_version_and_no_other_function(cache, define, decorator):
    versions = [define(f"{decorator}def f(): return {number}") for number in (1, 2)]
    other = define(f"{decorator}def g(): return 3\nf = g")
    assert [function() for function in (*versions, other)] == [1, 2, 3]
    versions[1].cache_clear()
    assert len(cache) == 1 and other.invalidate()


def test_cache_clear_spares_a_closure_over_another_value(cache):
    def times(factor):
        return cache.memoize(lambda x: x * factor)

    double, triple = times(2), times(3)
    assert (double(1), triple(1)) == (2, 3)
    double.cache_clear()
    assert len(cache) == 1 and triple.invalidate(1)


def test_the_key_function_counts(cache):
    def add(a, b):
        return a + b

    by_a, by_b = (cache.memoize(key=key)(add) for key in (lambda a, b: a, lambda a, b: b))
    assert (by_a(1, 2), by_b(5, 1)) == (3, 6)


def test_a_name_outlasts_an_edit(cache):
    named = functools.partial(cache.memoize, name="f")
    assert named()(lambda: 1)() == named()(lambda: 2)() == 1


def test_closures_that_differ_only_in_state_ask_for_a_name(cache):
    def counter(start):
        count = start + 1

        @cache.memoize
        def advance():
            nonlocal count
            count += 1
            return count

        return advance

    counter(1)
    with pytest.raises(ValueError, match=r"'count'.*name="):
        counter(2)
