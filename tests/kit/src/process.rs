use std::{
    fs,
    process::{Child, Command, ExitStatus, Stdio},
    thread,
    time::Duration,
};

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};
use tempfile::NamedTempFile;

use crate::within;

/// Killed when dropped. A failing test prints the end of its output.
pub struct Process {
    child: Child,
    output: NamedTempFile,
    name: String,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_with_input(command, Stdio::null())
    }

    pub fn spawn_with_input(command: &mut Command, input: impl Into<Stdio>) -> Self {
        let output = NamedTempFile::new().unwrap();
        let name = format!("{:?}", command.get_program());
        let file = output.reopen().unwrap();
        let child = command.stdin(input).stdout(file.try_clone().unwrap()).stderr(file).spawn();
        Self {
            child: child.unwrap_or_else(|error| panic!("cannot run {name}: {error}; scripts/test installs it")),
            output,
            name,
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The most memory that it has had resident.
    pub fn peak_bytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
    }

    /// The ids of the processes that it has started.
    pub fn children(&self) -> Vec<u32> {
        let is_child = |id: &u32| {
            fs::read_to_string(format!("/proc/{id}/status"))
                .is_ok_and(|status| status.contains(&format!("\nPPid:\t{}\n", self.pid())))
        };
        fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
            .filter(is_child)
            .collect()
    }

    /// After `STOP` it waits, since the threads of a process on a busy machine run on for a while.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
        let is_running = |thread: fs::DirEntry| {
            let status = fs::read_to_string(thread.path().join("status")).unwrap_or_default();
            status
                .lines()
                .any(|line| line.strip_prefix("State:\t").is_some_and(|state| state.starts_with(['R', 'S', 'D'])))
        };
        if signal == Signal::STOP {
            let threads = || fs::read_dir(format!("/proc/{}/task", self.pid())).into_iter().flatten().flatten();
            crate::eventually("the process to stop", || !threads().any(is_running));
        }
    }

    /// While it is full, no write adds a byte to any file of the process, its log included.
    pub fn set_disk_full(&self, is_full: bool) {
        let limit = Rlimit { current: is_full.then_some(0), maximum: None };
        prlimit(Some(Pid::from_child(&self.child)), Resource::Fsize, limit).unwrap();
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub fn exit_within(&mut self, limit: Duration) -> ExitStatus {
        within(limit, &format!("{} to exit", self.name), || !self.is_running());
        self.child.wait().unwrap()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.output).unwrap()).into()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let output = self.output();
        if thread::panicking() {
            eprintln!(
                "--- {} ---\n{}",
                self.name,
                &output[output.floor_char_boundary(output.len().saturating_sub(2500))..]
            );
        } else {
            assert!(!output.contains("panicked at"), "{} panicked:\n{output}", self.name);
        }
    }
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let name = command.get_program().to_owned();
    let output =
        command.output().unwrap_or_else(|error| panic!("cannot run {name:?}: {error}; scripts/test installs it"));
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?} failed:\n{stdout}\n{stderr}");
    stdout.into()
}
