#!/bin/sh
# Print a Python that can make .venv: the one given, else the first on the PATH from 3.11 on.

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2> /dev/null
}

if [ -n "${1:-}" ]; then
    is_recent "$1" && echo "$1" && exit
    echo "Error: PYTHON is $1, which is not Python 3.11 or later." >&2
    exit 1
fi

# The one in use stays. Then come the tested versions, and then any other.
for python in .venv/bin/python python3.11 python3.12 python3.13 python3 python; do
    is_recent "$python" && echo "$python" && exit
done
IFS=:
for folder in $PATH; do
    for python in "$folder"/python3.[1-9][0-9]; do
        is_recent "$python" && echo "$python" && exit
    done
done
echo "Error: no Python 3.11 or later is on the PATH. Install one, or name it: make PYTHON=/path/to/python" >&2
exit 1
