//! The store's file: checking, locking, creating, migrating and copying it.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use rusqlite::config::DbConfig;
use rusqlite::hooks::Wal;
use rusqlite::{Connection, ErrorCode, OpenFlags};

/// Entry N takes a store from format N to N + 1. A released entry never changes.
const MIGRATIONS: &[&str] =
    &[include_str!("format_1.sql"), include_str!("format_2.sql"), include_str!("format_3.sql")];
const FORMAT: u32 = MIGRATIONS.len() as u32;
const APPLICATION_ID: u32 = u32::from_be_bytes(*b"esub");

/// Larger files are not read through at start-up; damage in them shows when it is reached.
const CHECKED_UP_TO_BYTES: u64 = 32 << 20;

#[derive(Debug, thiserror::Error)]
#[error("cannot use {}: {problem}", path.display())]
pub struct OpenError {
    pub(super) path: PathBuf,
    pub(super) problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("another esubd has it open")]
    Locked,
    #[error("it is not an esubd store, or its header is damaged")]
    Foreign,
    #[error("it has format {0}, from a newer esubd; this one reads formats up to {FORMAT}")]
    Newer(u32),
    #[error("it is damaged ({0}); restore it from a backup, or move it away to start empty")]
    Damaged(String),
    #[error("it exists already")]
    Exists,
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{0}")]
    Sqlite(rusqlite::Error),
}

impl From<rusqlite::Error> for Problem {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
                Self::Damaged(error.to_string())
            }
            Some(ErrorCode::DiskFull) => Self::Io(io::ErrorKind::StorageFull.into()),
            _ => Self::Sqlite(error),
        }
    }
}

impl Problem {
    pub fn at(self, path: &Path) -> OpenError {
        OpenError { path: path.to_owned(), problem: self }
    }
}

pub(super) struct Database {
    pub connection: Connection,
    /// The length of the log in pages, as each commit reports it.
    pub log_pages: Arc<AtomicI32>,
    /// Declared last, so that it is released after the connection has closed.
    _lock: Option<File>,
}

impl Database {
    pub fn in_memory() -> Result<Self, Problem> {
        let connection = Connection::open_in_memory()?;
        migrate(&connection, 0)?;
        tune(&connection)?;
        Ok(Self { connection, log_pages: Arc::default(), _lock: None })
    }

    /// Opens or creates the file. One that is refused has not been written to.
    pub fn open(path: &Path) -> Result<Self, Problem> {
        if !path.try_exists()? {
            create_private(path)?;
        }
        // One name for the file whatever links lead to it, and never one that reads as a URI.
        let path = &fs::canonicalize(path)?;
        let lock = lock(path)?;
        let size = check_header(path)?;
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let mut connection = Connection::open_with_flags(path, flags)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        let format = check_format(&connection)?;
        if size <= CHECKED_UP_TO_BYTES {
            check_pages(&connection)?;
        }
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
        connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON")?;
        // Small, since SQLite walks all of its cache after each commit that has reordered pages.
        connection.execute_batch("PRAGMA cache_size = -4096")?;
        tune(&connection)?;
        if (1..FORMAT).contains(&format) {
            tracing::info!("migrating the store from format {format} to {FORMAT}");
        }
        // A new file gets its header before the log is switched on, so the header always tells.
        migrate(&connection, format)?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL;
             PRAGMA wal_autocheckpoint = 0;
             PRAGMA journal_size_limit = 16777216",
        )?;
        let log_pages = Arc::<AtomicI32>::default();
        let reported = Arc::clone(&log_pages);
        connection.wal_hook(Some(move |_: &mut Wal, pages| {
            reported.store(pages, Relaxed);
            Ok(())
        }))?;
        Ok(Self { connection, log_pages, _lock: Some(lock) })
    }
}

fn tune(connection: &Connection) -> rusqlite::Result<()> {
    connection.set_prepared_statement_cache_capacity(128);
    // Without this, binding a value can make SQLite compile a cached statement again.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    connection.execute_batch("PRAGMA temp_store = MEMORY; PRAGMA foreign_keys = OFF")
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Jobs are their owner's business. SQLite gives its side files the same mode.
fn create_private(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create(true).truncate(false).open(path)
}

/// The lock is on a file of its own, which leaves SQLite's locks free for a backup.
pub(super) fn lock(path: &Path) -> Result<File, Problem> {
    let file = create_private(&with_suffix(path, "-lock"))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Problem::Locked),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}

/// Refuses what it can before SQLite, which may recover a file, sees it. Returns the file's size.
fn check_header(path: &Path) -> Result<u64, Problem> {
    let mut file = File::open(path)?;
    let size = file.metadata()?.len();
    if size == 0 {
        // SQLite would delete the log of an empty file, and with it all that is left.
        let has_log = fs::metadata(with_suffix(path, "-wal")).is_ok_and(|log| log.len() > 0);
        return if has_log { Err(Problem::Damaged("empty, but has a log".into())) } else { Ok(0) };
    }
    let mut header = [0; 72];
    file.read_exact(&mut header).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => Problem::Foreign,
        _ => error.into(),
    })?;
    if !header.starts_with(b"SQLite format 3\0") || header[68..] != APPLICATION_ID.to_be_bytes() {
        return Err(Problem::Foreign);
    }
    match u32::from_be_bytes([header[60], header[61], header[62], header[63]]) {
        format if format > FORMAT => Err(Problem::Newer(format)),
        _ => Ok(size),
    }
}

/// The log can hold a later format than the header shows.
pub(super) fn check_format(connection: &Connection) -> Result<u32, Problem> {
    match connection.query_row("PRAGMA user_version", [], |row| row.get(0))? {
        format if format > FORMAT => Err(Problem::Newer(format)),
        format => Ok(format),
    }
}

fn check_pages(connection: &Connection) -> Result<(), Problem> {
    let verdict: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    if verdict == "ok" { Ok(()) } else { Err(Problem::Damaged(verdict.replace('\n', " "))) }
}

fn migrate(connection: &Connection, from: u32) -> rusqlite::Result<()> {
    if from == FORMAT {
        return Ok(());
    }
    let transaction = connection.unchecked_transaction()?;
    for migration in MIGRATIONS.iter().skip(from as usize) {
        transaction.execute_batch(migration)?;
    }
    transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
    transaction.pragma_update(None, "user_version", FORMAT)?;
    transaction.commit()
}

/// Copies one consistent state of the store at `source`, in use or not, to the new file `target`.
pub fn backup(source: &Path, target: &Path) -> Result<(), OpenError> {
    let connection = open_to_read(source).map_err(|problem| problem.at(source))?;
    let partial = with_suffix(target, &format!(".partial-{}", std::process::id()));
    copy(&connection, &partial, target).map_err(|problem| {
        let _ = fs::remove_file(&partial);
        let culprit = if matches!(problem, Problem::Damaged(_)) { source } else { target };
        problem.at(culprit)
    })
}

pub(super) fn open_to_read(path: &Path) -> Result<Connection, Problem> {
    let path = fs::canonicalize(path)?;
    if check_header(&path)? == 0 {
        return Err(Problem::Foreign);
    }
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    check_format(&connection)?;
    Ok(connection)
}

fn copy(source: &Connection, partial: &Path, target: &Path) -> Result<(), Problem> {
    if target.try_exists()? {
        return Err(Problem::Exists);
    }
    let file = create_private(partial)?;
    let partial = fs::canonicalize(partial)?;
    let name = partial.to_str().ok_or_else(|| io::Error::other("the path is not UTF-8"))?;
    source.execute("VACUUM INTO ?1", [name])?;
    file.sync_all()?;
    fs::rename(&partial, target)?;
    #[cfg(unix)]
    if let Some(folder) = partial.parent() {
        File::open(folder)?.sync_all()?;
    }
    Ok(())
}
