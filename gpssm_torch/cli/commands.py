"""The commands, each with its line of help, and the files that they write beside a model and its checkpoint."""

TRAINER_COMMANDS = {
    "fit": "Learn a model from a table or a spike recording, and write it with a report.",
    "validate": "Score a checkpoint on held-out rows, through Lightning.",
    "test": "The same as validate, under Lightning's other name.",
    "predict": "Write a checkpoint's smoothed outputs to predictions.csv in the run's folder, through Lightning.",
}
MODEL_COMMANDS = {
    "forecast": "Continue a table: the mean, standard deviation and 90% band of the rows to come.",
    "smooth": "Fill a table's gaps, and estimate its hidden states.",
    "simulate": "Run a model freely, under a table's inputs if it has any.",
    "score": "The log density of each row of a table, given the rows before it.",
    "update": "Learn from a table as the next chunk of a stream.",
    "report": "Write the HTML report of a model on a table.",
}
COMMANDS = TRAINER_COMMANDS | MODEL_COMMANDS

CONFIG_FILE = "config.yaml"
REPORT_FILE = "report.html"
PREDICTIONS_FILE = "predictions.csv"
