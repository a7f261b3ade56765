//! A child process that does not outlive its test.

use std::fs;
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};

use super::wait_for;

pub struct Process(Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let program = command.get_program().to_owned();
        Self(command.spawn().unwrap_or_else(|error| {
            panic!("cannot run {program:?}: {error}; scripts/test installs what the tests need")
        }))
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// Returns once the process has stopped, which is a moment after the signal is sent.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        wait_for("the process to stop", || {
            match fs::read_dir(format!("/proc/{}/task", self.id())) {
                Ok(threads) => threads.flatten().all(|thread| {
                    fs::read_to_string(thread.path().join("stat")).is_ok_and(|s| s.contains(") T "))
                }),
                Err(_) => true,
            }
        });
    }

    pub fn exited(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().unwrap()
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for("the process to exit", || self.exited().is_some());
        self.exited().unwrap()
    }

    pub fn kill(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
