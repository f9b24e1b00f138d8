-- What has happened to the jobs that are not in their table yet: a row for each commit, with the
-- changes of tray.rs in postcard's encoding, one after another.
CREATE TABLE tray (id INTEGER PRIMARY KEY, changes BLOB NOT NULL);
