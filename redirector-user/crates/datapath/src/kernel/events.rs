//! The program's own log, which it limits to an event in ten seconds for each workspace.

use std::sync::Mutex;

use aya::Ebpf;
use aya_log::EbpfLogger;
use redirector_cdni::base::lock;

pub struct Events(Mutex<EbpfLogger<ToTracing>>);

impl Events {
    pub fn take_from(ebpf: &mut Ebpf) -> anyhow::Result<Self> {
        Ok(Self(EbpfLogger::init_with_logger(ebpf, ToTracing)?.into()))
    }

    pub fn flush(&self) {
        lock(&self.0).flush();
    }
}

struct ToTracing;

impl log::Log for ToTracing {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        tracing::warn!("XDP: {}", record.args());
    }

    fn flush(&self) {}
}
