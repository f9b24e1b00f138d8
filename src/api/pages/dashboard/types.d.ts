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
  now: number;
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
  streams: number | null;
  stream_readers: number;
  live: { made: number; stored: number; open: number };
  keys: {
    subs: string[];
    pools: { key: string; shared: boolean; members: number }[];
    pool_count: number;
  };
}

interface Queue extends Record<JobState, number> {
  name: string;
  paused: boolean;
  held_back: string | null;
  settings: {
    concurrency: number;
    group_concurrency: number;
    max_jobs: number;
    rate: { jobs: number; per: number } | null;
  };
  waiting: number;
  oldest_age: number;
  rates: { pushed: number; acked: number };
}

interface Job {
  id: string;
  queue: string;
  call_id?: string;
  attempts: number;
  created: number;
  size: number;
  body?: string;
  body_base64?: string;
  reason?: string;
}

interface WholeJob extends Job {
  state: JobState;
  ahead?: number;
  max_attempts: number;
  priority: number;
  attributes: Record<string, string>;
  worker?: string;
  label?: string;
  group?: string;
  traceparent?: string;
  unique?: string;
  content_type?: string;
  timeout?: number;
  due?: number;
  failed?: number;
  expires?: number;
}

interface Schedule {
  name: string;
  cron: string;
  zone: string;
  next: number[];
}

interface Finding {
  queue: string;
  job: string;
  is_call: boolean;
}

interface NamedWorker {
  name: string;
  queues: string[];
  last_seen: number;
  processed: number;
  failed: number;
}
