# shellcheck shell=bash disable=SC2154
# What the steps of .ci/run need. `need NAME` runs `make_NAME` once, whichever step asks first.

need() {
    local name
    for name; do
        (
            flock 9
            [[ ! -e $work/made/$name ]] || exit 0
            # Each downloads something, which may fail once and then work.
            for pause in 0 5 20; do
                sleep "$pause"
                "make_$name" 9>&- &
                wait $! && exec touch "$work/made/$name"
            done
            echo "could not prepare: $name"
            exit 1
        ) 9>"$work/made/$name.lock"
    done
}

python=$work/project/bin/python
tools=$work/tools/bin
uv() { "$tools/uv" --quiet --cache-dir "$work/uv" "$@"; }
zig() { ZIG_GLOBAL_CACHE_DIR=$work/zig ZIG_LOCAL_CACHE_DIR=$work/zig "$tools/python" -m ziglang "$@"; }

make_packages() {
    local packages=(clang libclang-rt-dev spin redis-server tmux)
    ! dpkg -s "${packages[@]}" >/dev/null 2>&1 || return 0
    [[ $(id -u) == 0 ]] || { echo "please install: ${packages[*]}"; return 1; }
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        -o DPkg::Lock::Timeout=120 "${packages[@]}"
}

# uv fills the environments in a third of pip's time.
make_tools() {
    python3 -m venv "$work/tools"
    "$tools/python" -m pip install --quiet --disable-pip-version-check uv
    uv pip install --python "$tools/python" check-jsonschema patchelf ziglang
}

# The project on the default Python, installed as the README says.
make_project() {
    need tools
    uv venv --allow-existing --seed --python "$tools/python" "$work/project"
    uv pip install --python "$python" -e ".[test-more,lint,fuzz]"
}

# Debian's pyconfig.h only includes that of the architecture, from a path that is not searched here.
own_pyconfig() { # FOLDER TRIPLET VERSION
    cp "$1/usr/include/$2/python$3/pyconfig.h" "$1/usr/include/python$3/"
}

# Python 3.14 and 3.15, which run on the C library that is unpacked beside them.
make_forky() {
    local root=$work/forky version
    local libraries=$root/usr/lib/x86_64-linux-gnu
    need tools
    .ci/debian forky amd64 "$root" python3.1{4,5} libpython3.1{4,5}-dev
    for version in 3.14 3.15; do
        "$tools/patchelf" --set-interpreter "$libraries/ld-linux-x86-64.so.2" \
            --force-rpath --set-rpath "$libraries" "$root/usr/bin/python$version"
        own_pyconfig "$root" x86_64-linux-gnu "$version"
    done
}

# Python 3.13 for aarch64.
make_arm() {
    .ci/debian trixie arm64 "$work/arm" python3.13 libpython3.13-dev
    own_pyconfig "$work/arm" aarch64-linux-gnu 3.13
    ln -sfn usr/lib "$work/arm/lib"
}

# $work/arm/usr/bin/python, which runs that Python under qemu. It is its own sys.executable, so the
# processes that a test starts are emulated too.
make_qemu() {
    local launcher=$work/arm/usr/bin/python
    need tools arm
    .ci/debian trixie amd64 "$work/qemu" qemu-user
    printf '#!/bin/sh\nexec %q -L %q -0 %q %q "$@"\n' \
        "$work/qemu/usr/bin/qemu-aarch64" "$work/arm" "$launcher" "${launcher}3.13" >"$launcher"
    chmod +x "$launcher"
    uv pip install --python "$tools/python" --python-version 3.13 --only-binary :all: \
        --python-platform aarch64-manylinux_2_28 --target "$work/arm/usr/lib/python3/dist-packages" \
        -r pyproject.toml "${SUBSET_PACKAGES[@]}"
}

# Prints the path of an installed Python of that version: on the path, or in pyenv. Or nothing.
installed_python() {
    local candidate default
    default=$(python3 -c 'import sys; print(sys.base_prefix)')
    for candidate in "python$1" {"${PYENV_ROOT:-$HOME/.pyenv}/versions","$default/.."}/"$1".*/bin/python; do
        "$candidate" -c 'import sys; print(sys.executable)' 2>/dev/null && return
    done
    return 0
}
