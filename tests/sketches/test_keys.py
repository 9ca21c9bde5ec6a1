"""Keys hash alike wherever they come from, and hash families are as independent as they say."""

import itertools
import os
import subprocess
import sys
from collections import Counter
from ipaddress import ip_address, ip_network

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sketches
from sketches import PolynomialHash, _signed, _spelling
from sketches._fields import PRIME, cubic_coefficients
from sketches._keys import Keys

cells = st.one_of(
    st.integers(-(2**127), 2**127 - 1),
    st.integers(0, 300),
    st.text(max_size=12),
    st.binary(max_size=12),
    st.floats(allow_nan=False, allow_infinity=False),
    st.ip_addresses().filter(lambda address: not getattr(address, "ipv4_mapped", None)),
    st.sampled_from([None, True, ip_network("10.0.0.0/8"), ip_network("2001:db8::/32")]),
)


def hashes(keys):
    return sorted(Keys.of(keys).hashes.tolist())


@given(
    st.sets(st.integers(-(2**63), 2**63 - 1))
    | st.sets(st.integers(0, 2**64 - 1))
    | st.sets(st.text("abé字 "))
    | st.sets(st.text("abc"))
)
def test_the_container_does_not_matter(keys):
    # Among keys of another type, each takes the general path.
    one_by_one = sorted(Keys.of([None, *keys]).hashes[1:].tolist())
    dtype = np.uint64 if any(isinstance(key, int) and key >= 2**63 for key in keys) else None
    array = np.array(list(keys), dtype)
    for form in (keys, list(keys), iter(keys), array, array.astype(object), list(array)):
        assert hashes(form) == one_by_one


def test_the_type_of_a_number_does_not_matter():
    for dtype in (np.int8, np.uint16, ">i4", np.float32, np.float64):
        assert hashes(np.arange(200, dtype=float)[:100:2].astype(dtype)) == hashes(range(0, 100, 2))
    assert hashes(np.array([[1, 2], [3, 4]])) == hashes([(1, 2), (3, 4)])
    assert len({*hashes([1, "1", b"1", True, 1.5, ip_address(1)]), *hashes([(1, 2), (2, 1)])}) == 8


def test_another_process_writes_the_same_bytes():
    program = (
        "import sketches; s = sketches.ExaLogLog(0.1); s.update({'a', b'b', 3, 0.5}); "
        "print(s.to_bytes().hex())"
    )
    environment = {**os.environ, "PYTHONHASHSEED": "12345"}
    there = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    here = sketches.ExaLogLog(0.1)
    here.update([0.5, 3, b"b", "a"])
    assert there.strip() == here.to_bytes().hex()


@pytest.mark.parametrize(
    ("keys", "error", "cause"),
    [
        ("abc", TypeError, "put a single key in a list"),
        (5, TypeError, "put a single key in a list"),
        ([float("inf")], ValueError, "cannot be inf"),
        ([2**127], OverflowError, "128 bits"),
        ([[1]], TypeError, "cannot be a list"),
        ([(1, 2), 3], ValueError, "same number of fields"),
        (np.array([1, -np.inf]), ValueError, "cannot be -inf"),
    ],
)
def test_bad_keys(keys, error, cause):
    with pytest.raises(error, match=cause):
        sketches.ExaLogLog().update(keys)


@given(st.lists(cells, min_size=1, max_size=3))
def test_a_key_is_read_back_from_its_spelling(fields):
    keys = Keys.of([tuple(fields)])
    letters, lengths = _spelling.spell(keys, 255)
    read = _spelling.unspell(letters[0, : lengths[0]].tobytes())
    assert read.hashes == keys.hashes and read.value(0) == keys.value(0)


@pytest.mark.parametrize(("independence", "prime"), [(2, 7), (2, 31), (4, 7)])
def test_the_whole_family_on_a_small_field(independence, prime):
    """At any k points, each combination of k values comes from exactly one polynomial."""
    family = itertools.product(range(prime), repeat=independence)
    values = np.array([PolynomialHash(terms, prime)(range(prime)) for terms in family], int)
    for points in itertools.combinations(range(prime), independence):
        codes = values[:, points] @ prime ** np.arange(independence)
        assert (np.sort(codes) == np.arange(prime**independence)).all()


def polynomial(terms, x):
    return sum(term * x**power for power, term in enumerate(terms)) % PRIME


elements = st.integers(0, PRIME - 1) | st.sampled_from([PRIME - 1, PRIME - 2, 2**60, 2**31 - 1])


@given(st.lists(elements, min_size=4, max_size=4), elements, st.integers(0, 7))
def test_nothing_overflows_in_the_large_field(terms, x, laps):
    value = polynomial(terms, x)
    assert PolynomialHash(terms)([x]).tolist() == [value]
    # The sketches' own kernel, which takes any 64 bits.
    table, point = np.zeros((1, 2**16)), np.array([x + laps * PRIME], np.uint64)
    _signed._add(table, np.array([terms], np.uint64), 0.0, 0.0, point, np.ones(1))
    assert table[0, value >> 45] == (1 if value & 1 else -1)


def test_the_sketches_draw_their_cubics_from_this_family():
    assert PolynomialHash.random(4, seed=9).coefficients == cubic_coefficients(9, 3)[0].tolist()
    drawn = Counter(tuple(PolynomialHash.random(2, 3, seed=n).coefficients) for n in range(900))
    assert len(drawn) == 9 and min(drawn.values()) > 70


@pytest.mark.parametrize("point", [-1, PRIME, 2**64, 0.5])
def test_a_point_outside_the_field_is_refused(point):
    with pytest.raises(ValueError, match="each point must be an integer"):
        PolynomialHash.random(2)([point])
