//! etcd's messages, and the commands that carry them to a namespace's owner.

pub use self::generated::disco::etcd as commands;
pub use self::generated::etcdserverpb::*;
pub use self::generated::mvccpb::*;

mod generated {
    pub mod mvccpb {
        include!(concat!(env!("OUT_DIR"), "/mvccpb.rs"));
    }

    pub mod etcdserverpb {
        include!(concat!(env!("OUT_DIR"), "/etcdserverpb.rs"));
    }

    pub mod disco {
        pub mod etcd {
            include!(concat!(env!("OUT_DIR"), "/disco.etcd.rs"));
        }
    }
}
