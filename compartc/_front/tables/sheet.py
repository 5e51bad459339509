Sheet = read_sheet = None
