#!/bin/sh
# Install pw.x and the SSSP potentials from conda-forge: sh tools/install_espresso.sh FOLDER

folder=${1:?Name the folder to install into, such as .venv/qe.}
[ -x "$folder/bin/pw.x" ] && exit

fail() {
    echo "Error: $*" >&2
    exit 1
}
elsewhere="To use a pw.x of your own, set MATFORMER_PW and MATFORMER_PSEUDO: see docs/espresso.md."

# conda-forge builds it for these three, and not for Apple silicon.
machine="$(uname -s) $(uname -m)"
case $machine in
    "Linux x86_64") platform=linux-64 ;;
    "Linux aarch64") platform=linux-aarch64 ;;
    "Darwin x86_64") platform=osx-64 ;;
    "Darwin arm64")
        arch -x86_64 /usr/bin/true 2> /dev/null ||
            fail "conda-forge has no Quantum ESPRESSO for Apple silicon, and its Intel build needs" \
                "Rosetta. Run 'softwareupdate --install-rosetta' and try again. $elsewhere"
        echo "conda-forge has no Quantum ESPRESSO for Apple silicon, so this installs its Intel" \
            "build, to run under Rosetta." >&2
        platform=osx-64
        ;;
    *) fail "conda-forge has no Quantum ESPRESSO for $machine. $elsewhere" ;;
esac

command -v micromamba > /dev/null ||
    fail "Installing pw.x needs micromamba, which is not on the PATH. $elsewhere"
micromamba create -q -y -p "$folder" --platform "$platform" -c conda-forge qe sssp ||
    fail "micromamba could not install pw.x for $platform, for the reason above. $elsewhere"
