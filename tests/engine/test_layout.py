"""layout.py and the C headers describe the same bytes."""

import random
import subprocess
import sysconfig

import mmh3
import pytest
from places import ROOT

from shmcache import layout
from shmcache._region.failures import Status

NATIVE = ROOT / "native" / "engine"
STRUCTS = {"shm_header": layout.HEADER, "shm_row": layout.ROW, "shm_control": layout.CONTROL}
ENUMS = {
    "PHASE": layout.Phase,
    "ABORT": layout.Abort,
    "BOOK": layout.Book,
    "KEY": layout.KeyType,
    "ENC": layout.Encoding,
    "SHM": Status,
}
SAME_NAME = """BUCKET_SLOTS SLOT_HOT SLOT_TAG_MASK SLOT_TAKEN SHAPE_KEY_SHIFT SHAPE_KEY_TYPE_SHIFT
SHAPE_DEAD SHAPE_ENCODING_SHIFT DEADLINE_NEVER STATE_PHASE_MASK STATE_DETAIL_SHIFT
SMALL_ENTRY_BYTES"""
PREFIXED = "MAX_SEGMENTS MAX_PROCESSES MAX_ENTRY_BYTES MIN_RING_BYTES MAX_RING_BYTES BOARD_WORDS"


def evaluate_in_c(expressions, directory):
    lines = "".join(f'printf("%llu\\n", (unsigned long long)({each}));\n' for each in expressions)
    source, program = directory / "probe.c", directory / "probe"
    source.write_text(f'#include <stdio.h>\n#include "hold.h"\nint main(void) {{\n{lines}}}\n')
    compiler = sysconfig.get_config_var("CC").split()
    subprocess.run([*compiler, "-D_GNU_SOURCE", f"-I{NATIVE}", source, "-o", program], check=True)
    printed = subprocess.run([program], check=True, capture_output=True).stdout.split()
    return dict(zip(expressions, map(int, printed), strict=True))


def test_every_field_and_constant_is_the_same_in_c(tmp_path):
    expected = {"ENTRY_HEADER_BYTES": layout.ENTRY.size}
    expected["SHM_TRACK_KEY_HITS"] = layout.Flag.TRACK_KEY_HITS
    for c_name, struct in STRUCTS.items():
        expected[f"sizeof(struct {c_name})"] = struct.size
        for name, field in struct.fields.items():
            expected[f"offsetof(struct {c_name}, {name})"] = struct.offsets[name]
            expected[f"sizeof(((struct {c_name} *)0)->{name})"] = field.size
    for prefix, members in ENUMS.items():
        expected |= {f"{prefix}_{member.name}": member % 2**64 for member in members}
    for index, policy in enumerate(layout.POLICIES):
        expected["POLICY_" + policy.upper().replace("-", "_")] = index
    expected |= {name: getattr(layout, name) for name in SAME_NAME.split()}
    expected |= {f"SHM_{name}": getattr(layout, name) for name in PREFIXED.split()}
    assert evaluate_in_c(expected, tmp_path) == expected


def test_the_hash_equals_mmh3_at_every_length(tmp_path):
    generator, expected = random.Random(1), {}
    for length in range(50):
        key, seed = generator.randbytes(length), generator.getrandbits(32)
        literal = "".join(f"\\x{byte:02x}" for byte in key)
        call = f'hash_bytes((const uint8_t *)"{literal}", {length}, {seed}u)'
        expected[f"{call}.low"], expected[f"{call}.high"] = mmh3.hash64(key, seed, signed=False)
    assert evaluate_in_c(expected, tmp_path) == expected


@pytest.mark.parametrize("track_key_hits", [False, True])
def test_the_parts_of_any_size_fit_and_leave_almost_nothing_over(track_key_hits):
    generator = random.Random(2)
    for _ in range(2000):
        size = int(layout.MIN_SIZE * 2 ** generator.uniform(0, 20))
        geometry = layout.plan(size, track_key_hits=track_key_hits)
        assert geometry.ring_offset + geometry.ring_bytes == geometry.segment_bytes
        assert 0 <= size - geometry.segment_offset(geometry.segments) < 64 * geometry.segments
        assert geometry.ring_bytes * geometry.segments > 0.75 * size
        assert size < 4 * 2**20 or geometry.max_entry_size > 2**20 + 1024
