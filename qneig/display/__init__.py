"""What people read: text that is safe to print, tables, and the terminal's status line."""
