"""What every stage uses: the job, its chunks, the probe's geometry, and tables of spikes."""
