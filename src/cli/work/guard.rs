//! Ends the running commands, with their children, when the worker is killed.
//!
//! A killed process runs no code, but its pipes close. So a shell reads the commands' process groups
//! from one, and ends those that are left when it does. A second esubd would die along with the
//! worker when that is killed by name.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::Pid;

const SCRIPT: &str = r#"
trap '' HUP INT QUIT TERM
while read -r news group; do
    case $news in
        started) groups="$groups -$group " ;;
        ended) groups="${groups%% -$group *}${groups#* -$group }" ;;
    esac
done
[ -n "$groups" ] || exit 0
kill -s TERM -- $groups
sleep 1
kill -s KILL -- $groups
"#;

/// The default guards nothing.
#[derive(Default)]
pub struct Guard(Option<Child>);

impl Guard {
    pub fn start() -> io::Result<Self> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", SCRIPT]).env_remove("groups").current_dir("/");
        shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        // What kills the worker's whole group must spare it.
        shell.process_group(0).spawn().map(Some).map(Self)
    }

    pub fn watch(&self, group: Pid) -> Watched<'_> {
        self.tell("started", group);
        Watched { guard: self, group }
    }

    fn tell(&self, news: &str, group: Pid) {
        if let Some(mut pipe) = self.0.as_ref().and_then(|shell| shell.stdin.as_ref()) {
            // If someone has killed the shell, the work goes on without it.
            drop(pipe.write_all(format!("{news} {}\n", group.as_raw_nonzero()).as_bytes()));
        }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        // Waiting closes the pipe first, and with nothing watched the shell exits at once.
        drop(self.0.as_mut().map(Child::wait));
    }
}

pub struct Watched<'a> {
    guard: &'a Guard,
    group: Pid,
}

impl Drop for Watched<'_> {
    fn drop(&mut self) {
        self.guard.tell("ended", self.group);
    }
}
