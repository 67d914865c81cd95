#!/bin/bash
# One node takes a survey to its report and export: sbatch process.sbatch SURVEY FOLDER
# Add --gpus=N to use GPUs. A job that is pre-empted is queued again, and resumes.
#SBATCH --job-name=gpucsem
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=32
#SBATCH --mem=40G
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail
survey=$1
folder=$2

# Each command finds the job's own cores, memory and GPUs, and needs no flags for them.
gpucsem process "$survey" "$folder/results.zarr" --correct --set input.max_offset=15000
gpucsem report "$folder/results.zarr" "$folder/report.html"
gpucsem export netcdf "$folder/results.zarr" "$folder/data.nc"
for table in receivers seabed water; do
    gpucsem export "$table" "$folder/results.zarr" "$folder/$table.csv"
done
