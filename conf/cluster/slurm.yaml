# Workers as Slurm jobs, through dask-jobqueue.
kind: slurm
jobs: 2
cores: 8            # per job; each core runs one worker
memory: 16GB        # per job
walltime: "01:00:00" # per job; workers retire before it, and another job takes their place
queue: null
account: null
interface: lo       # the network between the nodes, as in ib0; lo serves this node only
tls: true           # keys made for this run, kept in the working folder while it lasts
python: null        # the nodes' interpreter; null takes this one
prologue: []        # shell lines before the workers start, as in [module load cuda]
directives: []      # more #SBATCH lines, as in ['--gres=gpu:1']
log_directory: slurm-logs
timeout: null       # seconds to wait for a first worker; null waits as long as the queue takes
driver_memory: 4GB  # with --submit, of the job that runs the command itself
driver_walltime: "24:00:00"
