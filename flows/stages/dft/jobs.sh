folders=(
@FOLDERS@
)

# A folder that was renamed is found by its record.
find_folder() {
    if [[ -d $1 ]]; then echo "./$1"; return; fi
    local record
    for record in ./*/matformer.json; do
        if grep -qs "\"folder\": \"$1\"" "$record"; then dirname "$record"; return; fi
    done
}

# SLURM allows an array of 1,000 jobs, so beyond that each takes several folders in turn.
cd "${SLURM_SUBMIT_DIR:-.}" || exit
status=0
for ((at = ${SLURM_ARRAY_TASK_ID:?Run this with sbatch.} - 1; at < ${#folders[@]}; at += @N_JOBS@)); do
    folder=$(find_folder "${folders[at]}")
    if [[ -z $folder ]]; then echo "${folders[at]} is gone, and is skipped."; continue; fi
    (set -eu; cd "$folder"; calculate)
    status=$((status | $?))
done
exit $status
