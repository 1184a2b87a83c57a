"""The launching side: planning a job, starting it, watching it and finding it again."""
