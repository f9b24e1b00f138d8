// The server's JSON, as far as the dashboard reads it.

type JobState = "ready" | "delayed" | "leased" | "dead";

interface Member {
  address: string;
  name: string;
  version: string;
  subs: number;
  psubs: number;
}

interface Data {
  node: Member;
  members: Member[];
  trouble: string | null;
  traffic: {
    requests: number;
    unsuccessful: number;
    replies: number;
    bounds: number[];
    writes: number[];
    calls: number[];
  };
  jobs: Record<JobState | "queues" | "pushed" | "acked" | "failed", number> | null;
  keys: {
    subs: string[];
    pools: { key: string; shared: boolean; members: number }[];
    pool_count: number;
  };
}

interface Queue extends Record<JobState, number> {
  name: string;
  paused: boolean;
  waiting: number;
  oldest_age: number;
  rates: { pushed: number; acked: number };
}

interface Job {
  id: string;
  attempts: number;
  created: number;
  size: number;
  body?: string;
  reason?: string;
}

interface NamedWorker {
  name: string;
  queues: string[];
  last_seen: number;
  processed: number;
  failed: number;
}
