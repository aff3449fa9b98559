//! Header views, the flow key and mask, checksums and segmentation.
