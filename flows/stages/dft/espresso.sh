#!/bin/bash
# Runs pw.x on each candidate and each competing phase. Edit the lines down to the rule, then run
# `sbatch submit.sh` in this folder. Submitting again repeats only what did not finish.
#SBATCH --job-name=matformer
#SBATCH --array=1-@N_JOBS@
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=16
#SBATCH --time=12:00:00
#SBATCH --output=slurm-%A-%a.log

# module load quantum-espresso
run_pw() { ${MATFORMER_PW:-srun pw.x} "$@"; }
# If this folder has no potentials/: SSSP's efficiency set, which holds Al.pbe-n-kjpaw and the like.
POTENTIALS="${POTENTIALS:-$(cd "${SLURM_SUBMIT_DIR:-.}" && pwd)/potentials}"

# --------------------------------------------------------------------------------------------------
calculate() {
    if grep -qs 'JOB DONE' pw.out && ! grep -q 'Maximum CPU time' pw.out; then return; fi
    local element found
    for element in $(awk '$3 ~ /\.upf$/ { print $1 }' pw.in); do
        found=$(find -L "$POTENTIALS" -maxdepth 1 -iname "${element}[._-]*upf" | head -n 1)
        ln -sf "${found:?There is no potential for $element. Set POTENTIALS in submit.sh.}" "$element.upf"
    done
    OMP_NUM_THREADS=1 run_pw -in pw.in > pw.out
}

@JOBS@
