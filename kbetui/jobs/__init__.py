"""Running a job in other processes: launching, watching, stopping and finding it again."""
