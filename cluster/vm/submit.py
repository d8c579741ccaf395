"""On the head, for run.sh: follow the pretraining job with these arguments, and submit it if it is not running.

The exit status is 1 if the job should be started again. A job that `ray job stop` ended should not.
"""

import asyncio
import shlex
import sys
import time

from ray.job_submission import JobStatus, JobSubmissionClient


async def show_log(client: JobSubmissionClient, job: str) -> None:
    async for lines in client.tail_job_logs(job):
        print(lines, end="", flush=True)


def main(arguments: list[str]) -> int:
    # A run that stops unfinished would otherwise exit with 0, and be taken for done.
    command = shlex.join(["python", "ray_jobs/pretrain.py", *arguments, "run.unfinished_exit_status=75"])
    client = JobSubmissionClient()
    # After a broken SSH connection the job is still there, and a second one would only be refused.
    running = [job for job in client.list_jobs() if job.entrypoint == command and not job.status.is_terminal()]
    job = running[0].submission_id if running else client.submit_job(entrypoint=command)
    print(f"Following job {job}. `ray job stop {job}` on the head saves it and ends the retries.", flush=True)
    asyncio.run(show_log(client, job))
    while not (status := client.get_job_status(job)).is_terminal():
        time.sleep(5)
    print(f"Job {job} has ended as {status}.", flush=True)
    return int(status == JobStatus.FAILED)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
