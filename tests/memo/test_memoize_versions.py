"""A function's results are its own: an edit or another argument to a decorator gives new ones."""

import functools
import subprocess
import sys

import pytest
from cli_support import child_environment

DECORATORS = """
import array, collections, dataclasses, datetime, fractions, functools, logging, os, random
import re, threading, time, types, typing, uuid

def scaled(by):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(*args, **kwargs):
            return bool(by), function(*args, **kwargs)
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

class Bag:
    def __init__(self, **attributes):
        self.size = 0
        vars(self).update(attributes)
    def sized(self, number):
        self.size = [number]
        return self

def configured(number):
    options, left = {}, number + 1
    def decorate(function):
        options["number"] = number
        @functools.wraps(function)
        def by_option(): return options
        @functools.wraps(function)
        def by_attribute(): return by_attribute.number
        by_attribute.number = number
        @functools.wraps(function)
        def by_getattr(): return getattr(by_getattr, "number", None)
        by_getattr.number = number
        @functools.wraps(function)
        def by_countdown():
            nonlocal left
            left -= 1
        return locals()[function.__doc__]
    return decorate
"""


@pytest.fixture
def define(cache):
    """Runs a module's source as a new deploy would, and gives its `f`.

    That is the first function, or the one after `@memoize`.
    """

    def run(source):
        before, _, source = source.rpartition("\n\n@memoize\n")
        module = {"__name__": "shop", "__file__": "shop.py", "cache": cache}
        exec(f"{DECORATORS}\n{before}\n@cache.memoize\n{source}", module)
        return module["f"]

    return run


EDITS = [
    "def f(): return {}",
    "def f(): return [x * {} for x in (1, 2)]",
    "def f():\n def g(y={}): return y\n return g()",
    "def f():\n try: return int('x')\n except ValueError: return {}",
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
    "@scaled(0)\ndef f() -> (0, int, str)[{}]: pass",
    "@unwrapped\ndef f(x: typing.Annotated[int, Bag(least={})] = 0): pass",
    "def f(x=re.compile('{}')): pass",
    "def f(x=lambda: {}): pass",
    "def f(x=functools.partial(pow, {})): pass",
    "def f(x=1):\n if {0} == 1 and x or {0} == 2 and not x: return 1",
    *(
        f"@configured({{}})\ndef f(): 'by_{way}'"
        for way in ("option", "attribute", "getattr", "countdown")
    ),
    """
class Wrapper:
    def __init__(self, function): functools.update_wrapper(self, function)
    def __call__(self): return self.adjust(self.__wrapped__())
    def adjust(self, result): return {}

@memoize
@Wrapper
def f(): pass""",
    """
def make(table):
    def f(): table["seen"] = table.get("rate")
    return f

@memoize
@(lambda _: make(dict(rate={})))
def f(): pass""",
]
SETTINGS = [
    *("Bag(rate=[{}])", "Bag(size={})", "Bag().sized({})", "types.SimpleNamespace(a={})"),
    *("ValueError({})", "slice({})", "fractions.Fraction(1, {})", "array.array('i', [{}])"),
    *("datetime.timezone(datetime.timedelta(hours={}))", "list[(0, int, str)[{}]]"),
    *("'{}'.format", "dict(a={}).get", "collections.deque([lambda: {}])"),
    "collections.UserDict(a={})",
    "typing.List[typing.Optional[typing.Set[typing.Tuple[typing.List[typing.Literal[{}]]]]]]",
]
EDITS += [f"@scaled({setting})\ndef f(): pass" for setting in SETTINGS]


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
    for y in [y for y in (1, 2) if y]: x += y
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

    for y in [
        y
        for y in (1, 2)
        # A comment.
        if y
    ]:
        x += y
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


def test_annotations_do_not_count_where_no_decorator_could_read_them(define):
    first, second = (define(f"def f(x: {kind}): return x") for kind in ("int", "float"))
    assert first(1) == second(1) and second.cache_info().hits == 1


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
@pytest.mark.parametrize("decorator", ["", "@scaled(0)\n"])
@pytest.mark.parametrize("kind", ["Later", "list[Later] | None", "os.Absent"])
def test_an_annotation_may_name_what_is_not_yet_defined(define, decorator, kind):
    function = define(f"{decorator}def f(x: {kind}) -> {kind}: return x")
    assert function(1) == function(x=1) and function.cache_info().hits == 1


STATEFUL = """
import sys, shmcache
cache = shmcache.Cache.attach(sys.argv[1])

class Client:
    def __init__(self, host):
        self.host, self.session, self.pid = host, object(), os.getpid()
        self.due = time.time() + len(host)
    def wait(self):
        self.due += 1

@dataclasses.dataclass
class Totals:
    calls: int

def watched(log, tags):
    registry, totals, stats = {}, Totals(os.getpid()), {"hits": os.getpid()}
    def decorate(function):
        registry[function.__name__] = function
        lock, last, client = threading.Lock(), time.time(), Client("db")
        started, label, tag = time.monotonic(), repr(function), uuid.uuid4().hex
        logger, hashed = logging.getLogger("app"), hash(function.__name__)
        logger.setLevel(os.getpid())
        @functools.wraps(function)
        def wrapper(*args):
            nonlocal last
            with lock:
                last = time.time()
                totals.calls += 1
                stats["hits"] += 1
                log.append((client, tags, logger, len(registry), started, label, tag, hashed))
            return function(*args)
        return wrapper
    return decorate

def generated(function):
    name = f"held_{id(function)}"
    scope = {name: function}
    exec(f"def wrapper(x, *, {name}={name}): return {name}(x)", scope)
    return functools.wraps(function)(scope["wrapper"])

watch = watched([os.getpid()], {"a", "b", "c", "d", object, Client("a"), random.random})
for word in sys.argv[2:]:
    watch(type(word, (), {}))

@cache.memoize
@watch
@generated
@Scale(2)
def f(x: typing.Optional[Client], missing=object(), environment=os.environ):
    return x in {"p", "q", "r"} or cache.incr("calls")

print(f("z"))
"""


def test_state_does_not_count(cache, tmp_path):
    (tmp_path / "app.py").write_text(DECORATORS + STATEFUL)
    for seed, words in (("1", []), ("2", ["registered"])):
        command = [sys.executable, tmp_path / "app.py", cache.name, *words]
        environment = {**child_environment(), "PYTHONHASHSEED": seed}
        assert subprocess.check_output(command, env=environment, text=True) == "([2], 1)\n"


@pytest.mark.parametrize(
    "decorator", ["", "@unwrapped\n", "@(lambda g, n={}: lambda: n and g())\n"]
)
def test_cache_clear_reaches_every_version_and_no_other_function(cache, define, decorator):
    versions = [define(f"{decorator.format(n)}def f(): return {n}") for n in (1, 2)]
    decorator = decorator.format(1)
    other = define(f"{decorator}def g(): return 3\nf = g")
    assert [function() for function in (*versions, other)] == [1, 2, 3]
    versions[1].cache_clear()
    assert len(cache) == 1 and other.invalidate()


def test_cache_clear_spares_other_closures_and_lambdas(cache):
    def times(factor):
        return cache.memoize(lambda x: x * factor)

    functions = [times(2), times(3), times([2]), times([3])]
    functions += map(cache.memoize, (lambda x: 4, lambda x: 5))
    assert [f(1) for f in functions] == [2, 3, [2], [3], 4, 5]
    for function in functions[::2]:
        function.cache_clear()
    assert [f.invalidate(1) for f in functions] == [False, True] * 3


def test_the_key_function_counts(cache):
    def add(a, b):
        return a + b

    by_a, by_b = (cache.memoize(key=key)(add) for key in (lambda a, b: a, lambda a, b: b))
    assert (by_a(1, 2), by_b(5, 1)) == (3, 6)


def test_a_name_outlasts_an_edit(cache):
    named = functools.partial(cache.memoize, name="f")
    assert named()(lambda: 1)() == named()(lambda: 2)() == 1


def test_wrappers_that_differ_only_in_state_are_told_apart(define):
    source = """
numbers = iter([10, 20])

def counted(function):
    count = next(numbers)
    @functools.wraps(function)
    def advance():
        nonlocal count
        count += 1
        return count
    return advance

pair = [cache.memoize(counted(lambda: 0)) for _ in range(2)]

@memoize
def f(): return [each() for each in pair]"""
    assert define(source)() == [11, 21]
