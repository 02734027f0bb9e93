//! Runs ffmpeg. It gets pipes and nothing else: no path, URL or other text from outside is ever an argument.

use std::{
    env,
    ffi::OsString,
    io,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::Stdio,
};

use tokio::{
    io::AsyncReadExt,
    process::{Child, ChildStderr, ChildStdin, ChildStdout, Command},
    task::JoinHandle,
};

use crate::task;

const EXEC_FLAG: &str = "--tethered";
const USUAL_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
const STDERR_TAIL_BYTES: usize = 1024;

#[derive(Debug, Clone)]
pub struct Ffmpeg(PathBuf);

#[derive(Debug, Clone, Copy)]
pub enum Priority {
    /// Work that viewers wait for.
    Live,
    /// Heavy work, which must not starve the node's viewers.
    Background,
}

/// It is killed when this is dropped.
pub struct Process {
    child: Child,
    stderr_tail: JoinHandle<String>,
}

impl Ffmpeg {
    /// `None` if the setting is `off`, or names no program.
    pub fn find(program: &Path) -> Option<Self> {
        let folders = env::var_os("PATH").unwrap_or_else(|| USUAL_PATH.into());
        let is_program =
            |path: &PathBuf| path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0);
        let folders: Vec<_> =
            if program.components().count() > 1 { vec![".".into()] } else { env::split_paths(&folders).collect() };
        folders.iter().map(|folder| folder.join(program)).find(is_program).filter(|_| program != "off").map(Self)
    }

    /// Encodes one picture. The error is the first thing that ffmpeg said. This blocks.
    pub fn try_encoder(&self, codec: &str, preset: &str) -> io::Result<()> {
        let input = "-nostdin -v error -f lavfi -i color=size=256x256 -frames:v 1 -pix_fmt yuv420p".split(' ');
        let mut command = std::process::Command::new(&self.0);
        let output = command.args(input).args(["-c:v", codec, "-preset", preset, "-f", "null", "-"]).output()?;
        let said = String::from_utf8_lossy(&output.stderr);
        if output.status.success() { Ok(()) } else { Err(io::Error::other(said.lines().next().unwrap_or_default())) }
    }

    /// Reads Matroska from its input, and writes to its output.
    pub fn spawn<'a>(
        &self,
        priority: Priority,
        arguments: impl IntoIterator<Item = &'a str>,
    ) -> io::Result<(Process, ChildStdin, ChildStdout)> {
        let mut command = Command::new(if cfg!(target_os = "linux") { Path::new("/proc/self/exe") } else { &self.0 });
        if cfg!(target_os = "linux") {
            let niceness = match priority {
                Priority::Live => "0",
                Priority::Background => "5",
            };
            command.args([EXEC_FLAG, niceness]).arg(&self.0);
        }
        // Sizes are those of the coded picture, so it must not be turned.
        let input = "-nostdin -v error -protocol_whitelist pipe -probesize 32 -analyzeduration 0 -copyts -noautorotate \
            -f matroska -i pipe:0";
        if let Priority::Live = priority {
            // Each thread of a decoder holds back a frame.
            command.args(["-threads", "2"]);
        }
        command.args(input.split(' ')).args(arguments).args(["-flush_packets", "1", "pipe:1"]);
        // The node's secrets are in its environment.
        command.env_clear().envs(env::vars_os().filter(|(name, _)| name == "PATH" || name == "LD_LIBRARY_PATH"));
        // Its own group, so that Ctrl-C reaches only the node, which then ends it in order.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.kill_on_drop(true).spawn()?;
        let (Some(input), Some(output), Some(errors)) = (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            return Err(io::ErrorKind::BrokenPipe.into());
        };
        Ok((Process { child, stderr_tail: task::spawn(stderr_tail(errors)) }, input, output))
    }
}

impl Process {
    /// Call it once the output has ended. The error is what ffmpeg last said. Safe to cancel.
    pub async fn outcome(&mut self) -> Result<(), String> {
        let status = self.child.wait().await.map_err(|error| error.to_string())?;
        if status.success() {
            return Ok(());
        }
        Err(format!("ffmpeg failed ({status}) {}", (&mut self.stderr_tail).await.unwrap_or_default()).trim().into())
    }
}

async fn stderr_tail(mut errors: ChildStderr) -> String {
    let mut tail = Vec::new();
    while errors.read_buf(&mut tail).await.is_ok_and(|read| read > 0) {
        tail.drain(..tail.len().saturating_sub(STDERR_TAIL_BYTES));
    }
    String::from_utf8_lossy(&tail).lines().next_back().unwrap_or_default().into()
}

/// Call it first in `main`. If the process was started to run ffmpeg, it asks the kernel to kill it when its
/// node dies, and becomes ffmpeg. So not even a hung one outlives a node that was killed.
pub fn become_ffmpeg_if_asked() -> io::Result<()> {
    let arguments: Vec<OsString> = env::args_os().skip(1).collect();
    let [flag, niceness, program, arguments @ ..] = &arguments[..] else { return Ok(()) };
    if flag != EXEC_FLAG {
        return Ok(());
    }
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
    let _ = rustix::process::nice(niceness.to_string_lossy().parse().unwrap_or(0));
    Err(std::process::Command::new(program).args(arguments).exec())
}
