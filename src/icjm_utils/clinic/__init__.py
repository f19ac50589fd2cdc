"""Who is due today? The clinic's list, its spreadsheet, its sheets and its command."""
