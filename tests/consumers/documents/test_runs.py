from collections import defaultdict

import numpy as np
import pytest

from consumers.documents import postings, runs
from consumers.documents.store import IndexDatabase


@pytest.mark.parametrize("filter_bytes", [1 << 20, 2000])
def test_lookups_agree_with_a_dictionary_within_the_budget(tmp_path, monkeypatch, filter_bytes):
    monkeypatch.setattr(runs, "BUFFER_ROWS", 500)
    monkeypatch.setattr(runs, "_BLOCKS_AT_ONCE", 4)
    rng, store = np.random.default_rng(0), IndexDatabase(tmp_path, afresh=True)
    index, model = runs.Runs(store, filter_bytes), defaultdict(list)
    universe = np.sort(rng.integers(0, 2**64, 20_000, np.uint64))
    for number in range(150):
        keys = np.union1d(rng.choice(universe, 200), universe[:3])
        reference = number << postings.NUMBER_SHIFT | number << 3
        index.add(np.column_stack([keys, np.full(len(keys), reference, np.uint64)]))
        for key in keys.tolist():
            model[key].append(reference)
        first = max(number - 90, 0)
        index.forget_before(first)
        assert index.filter_bytes <= filter_bytes
        if number % 25 == 24:
            index.save()
            index = runs.Runs(store, filter_bytes)
            index.load()
            index.forget_before(first)
            wanted = universe[::2].copy()
            assert index.find(wanted).tolist() == [
                [key, reference]
                for key in wanted.tolist()
                for reference in model[key][-postings.LIST_LENGTH :]
                if reference >> postings.NUMBER_SHIFT >= first
            ]
