#!/bin/bash
# Relaxes each candidate twice, as the Materials Project does. Edit the lines down to the rule,
# then run `sbatch submit.sh` in this folder. Submitting again continues what did not finish.
#SBATCH --job-name=matformer
#SBATCH --array=1-@N_FOLDERS@
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=32
#SBATCH --time=12:00:00
#SBATCH --output=slurm-%A-%a.log

# module load vasp
run_vasp() { srun vasp_std; }
# For folders with no POTCAR: VASP's potpaw_PBE, which holds Li_sv/POTCAR and the like.
POTENTIALS="${POTENTIALS:-}"

# --------------------------------------------------------------------------------------------------
set -eu
cd "${SLURM_SUBMIT_DIR:-.}"
records=(./*/matformer.json)
cd "$(dirname "${records[SLURM_ARRAY_TASK_ID - 1]}")"

if [[ ! -s POTCAR ]]; then
    while read -r name || [[ -n $name ]]; do
        cat "${POTENTIALS:?There is no POTCAR. Set this in submit.sh.}/$name/POTCAR"
    done < POTCAR.spec > POTCAR.partial
    mv POTCAR.partial POTCAR
fi

has_ended() { [[ -f $1 ]] && tail -n 3 "$1" | grep -q '</modeling>'; }
relax() {
    if has_ended vasprun.xml; then return; fi
    if [[ -s CONTCAR ]]; then cp CONTCAR POSCAR; fi
    run_vasp > vasp.out
    has_ended vasprun.xml
}

[[ -f POSCAR.orig ]] || cp POSCAR POSCAR.orig
if [[ ! -f vasprun.xml.relax1 ]]; then
    relax
    mv vasprun.xml vasprun.xml.relax1
fi
relax
