#!/bin/sh
# numba ignores a cache that it cannot write to, so the compiled kernels are copied to one.
prefix=$(dirname "$(dirname "$0")")
if ! { mkdir -p "$NUMBA_CACHE_DIR" && cp -R "$prefix/kernels/." "$NUMBA_CACHE_DIR"; }; then
  echo "sketchwatch: cannot write to $NUMBA_CACHE_DIR, so starting is slow. Mount a tmpfs at /tmp" >&2
fi
exec "$prefix/bin/sketchwatch" "$@"
